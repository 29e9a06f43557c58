#include "server/exec/borrower.h"

#include <map>

#include "common/base/mutex.h"
#include "server/exec/replier.h"
#include "server/ops/ops.h"

namespace kestrelfs::server {

namespace {

// Takes a lender's results, on any thread.
class LoanSink : public rpc::ResultSink {
 public:
  LoanSink(std::vector<Task> tasks, std::function<void(std::vector<Task>)> resume)
      : resume_(std::move(resume)), tasks_(std::move(tasks)) {}

  void Deliver(size_t index, rpc::ResultPtr result) override {
    const MutexLock lock(mutex_);
    Task& task = tasks_[index];
    if (result->error() == 0) {
      task.loan = std::make_shared<Loan>(Loan{result->inode()});
      return ready_.push_back(std::move(task));
    }
    // The lender's advice is about the source, and the clone itself has not run.
    const auto advice = rpc::IsTransient(*result) ? v1::Result::RETRY : v1::Result::FINAL;
    replier_.Answer(task, rpc::Failure(rpc::StatusOf(*result), advice));
  }

  void Flush() override {
    MutexLock lock(mutex_);
    replier_.Flush();
    std::vector<Task> ready = std::exchange(ready_, {});
    lock.Unlock();
    if (!ready.empty()) resume_(std::move(ready));
  }

 private:
  const std::function<void(std::vector<Task>)> resume_;
  Mutex mutex_;
  std::vector<Task> tasks_ ABSL_GUARDED_BY(mutex_);
  std::vector<Task> ready_ ABSL_GUARDED_BY(mutex_);
  Replier replier_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

void FetchLoans(std::vector<Task> tasks, const rpc::ClusterView& view,
                const std::function<void(std::vector<Task>)>& resume) {
  std::map<std::pair<uint32_t, Instant>, std::vector<Task>> parcels;
  std::vector<Task> astray;
  for (Task& task : tasks)
    (task.owner < view.groups() ? parcels[{task.owner, task.deadline()}] : astray)
        .push_back(std::move(task));
  if (!astray.empty()) Replier().Refuse(astray, Error(EBUSY, "the cluster map is changing"));
  for (auto& [lender, share] : parcels) {
    std::vector<v1::Op> ops(share.size());
    std::vector<rpc::IndexedOp> indexed;
    for (size_t i = 0; i < share.size(); ++i) {
      ops[i] = ops::LendOpFor(*share[i].op);
      indexed.push_back({i, &ops[i]});
    }
    // Forwarded operations may wait for loans, as they do for lookups.
    view.lookups(lender.first)
        .Send(indexed, std::make_shared<LoanSink>(std::move(share), resume), lender.second);
  }
}

}  // namespace kestrelfs::server
