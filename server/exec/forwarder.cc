#include "server/exec/forwarder.h"

#include <sys/stat.h>

#include <map>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/rules/records.h"
#include "server/exec/replier.h"

namespace kestrelfs::server {

namespace {

// Passes an owner's results back to the tasks' callers, on any thread.
class Relay : public rpc::ResultSink {
 public:
  explicit Relay(std::vector<Task> tasks) : tasks_(std::move(tasks)) {}

  void Deliver(size_t index, rpc::ResultPtr result) override {
    const MutexLock lock(mutex_);
    replier_.PassOn(tasks_[index], *result);
  }

  void Flush() override {
    const MutexLock lock(mutex_);
    replier_.Flush();
  }

 private:
  const std::vector<Task> tasks_;
  Mutex mutex_;
  Replier replier_ ABSL_GUARDED_BY(mutex_);
};

v1::Op NextHop(const Task& task) {
  v1::Op op = *task.op;
  op.clear_group();
  v1::Forwarding& forwarding = *op.mutable_forwarding();
  forwarding.set_hops(forwarding.hops() + 1);
  for (const Finding& finding : task.findings) {
    if (!S_ISLNK(finding.mode)) continue;
    v1::Forwarding::Symlink& link = *forwarding.add_symlinks();
    rules::SetKey(KeyView::Decode(finding.key), *link.mutable_key());
    link.set_target(finding.link_target);
  }
  return op;
}

}  // namespace

void Forward(std::vector<Task> tasks, const rpc::ClusterView& view) {
  // Tasks of one message and one timeout share a deadline, and so a parcel.
  std::map<std::pair<uint32_t, Instant>, std::vector<Task>> parcels;
  std::vector<Task> circling;
  for (Task& task : tasks) {
    const bool circles =
        task.op->forwarding().hops() >= kMaxForwardHops || task.owner >= view.groups();
    (circles ? circling : parcels[{task.owner, task.deadline()}]).push_back(std::move(task));
  }
  if (!circling.empty()) Replier().Refuse(circling, Error(EBUSY, "the MNodes' maps disagree"));
  for (auto& [destination, share] : parcels) {
    std::vector<v1::Op> ops(share.size());
    std::vector<rpc::IndexedOp> indexed;
    for (size_t i = 0; i < share.size(); ++i) {
      ops[i] = NextHop(share[i]);
      indexed.push_back({i, &ops[i]});
    }
    view.mnode(destination.first)
        .Send(indexed, std::make_shared<Relay>(std::move(share)), destination.second);
  }
}

}  // namespace kestrelfs::server
