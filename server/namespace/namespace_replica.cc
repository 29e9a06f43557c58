#include "server/namespace/namespace_replica.h"

#include <sys/stat.h>

#include <map>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/rules/records.h"

namespace kestrelfs::server {

namespace {

// After this long, the tasks go back to their callers, who try again if they have time left.
constexpr std::chrono::seconds kLookupTimeout{5};

// Few enough that the peer never stops reading the stream. An operation that it forwards back
// could otherwise be stuck behind the very operations that wait for it.
constexpr size_t kMaxForwardedOps = kMaxStreamOps - kMaxOpsPerMessage;

void MoveAll(std::vector<Task>& from, std::vector<Task>& to) {
  std::move(from.begin(), from.end(), std::back_inserter(to));
}

}  // namespace

// Collects one reply's worth of answers, so that they take the lock once.
class NamespaceReplica::Sink : public rpc::ResultSink {
 public:
  Sink(NamespaceReplica& replica, std::vector<std::string> keys)
      : replica_(replica), keys_(std::move(keys)) {}

  void Deliver(size_t index, rpc::ResultPtr result) override {
    const std::lock_guard lock(mutex_);
    answers_.emplace_back(std::move(keys_[index]), std::move(result));
  }

  void Flush() override {
    std::unique_lock lock(mutex_);
    const Answers answers = std::exchange(answers_, {});
    lock.unlock();
    replica_.Complete(answers);
  }

 private:
  NamespaceReplica& replica_;
  std::mutex mutex_;
  std::vector<std::string> keys_;
  Answers answers_;
};

NamespaceReplica::Guard::Guard(NamespaceReplica& replica)
    : lock_(replica.mutex_), replica_(replica), view_(replica.view()) {}

NamespaceReplica::Guard::~Guard() {
  if (prefixes_ == nullptr) return;
  const std::lock_guard lock(replica_.prefixes_mutex_);
  replica_.idle_prefixes_.push_back(std::move(prefixes_));
}

PrefixCache& NamespaceReplica::Guard::prefixes() const {
  if (prefixes_ != nullptr) return *prefixes_;
  const std::lock_guard lock(replica_.prefixes_mutex_);
  std::vector<std::unique_ptr<PrefixCache>>& idle = replica_.idle_prefixes_;
  if (idle.empty()) idle.push_back(std::make_unique<PrefixCache>());
  prefixes_ = std::move(idle.back());
  idle.pop_back();
  return *prefixes_;
}

NamespaceReplica::NamespaceReplica(rpc::EventLoop& loop,
                                   security::ChannelCredentialsPtr credentials, size_t budget_bytes,
                                   std::atomic<uint64_t>& fetches, Resume resume)
    : resume_(std::move(resume)),
      cluster_(loop, std::move(credentials), kMaxForwardedOps),
      fetches_(fetches),
      cache_(budget_bytes) {}

void NamespaceReplica::Fetch(std::vector<Task> tasks) {
  std::unique_lock lock(lookups_mutex_);
  if (waiting_ >= kMaxWaitingOps) {
    lock.unlock();
    return Replier().Refuse(tasks, Error(EBUSY, "too many operations wait for directories"));
  }
  waiting_ += tasks.size();
  absl::flat_hash_map<std::string, Lookup> fresh;
  for (Task& task : tasks) {
    const auto running = lookups_.find(task.wanted_key);
    (running != lookups_.end() ? running->second.latecomers : fresh[task.wanted_key].askers)
        .push_back(std::move(task));
  }
  std::vector<std::string> keys;
  for (auto& [key, lookup] : fresh) {
    keys.push_back(key);
    lookups_.emplace(key, std::move(lookup));
  }
  lock.unlock();
  Send(std::move(keys));
}

void NamespaceReplica::Send(std::vector<std::string> keys) {
  const rpc::ViewPtr cluster = view();
  std::vector<v1::Op> ops(keys.size());
  std::map<uint32_t, std::vector<rpc::IndexedOp>> by_owner;
  for (size_t i = 0; i < keys.size(); ++i) {
    const KeyView key = KeyView::Decode(keys[i]);
    rules::SetKey(key, *ops[i].mutable_lookup()->mutable_key());
    by_owner[cluster->Owner(key)].push_back({i, &ops[i]});
  }
  fetches_ += keys.size();
  const auto sink = std::make_shared<Sink>(*this, std::move(keys));
  for (const auto& [owner, share] : by_owner) {
    cluster->lookups(owner).Send(share, sink, Now() + kLookupTimeout);
  }
}

void NamespaceReplica::Complete(const Answers& answers) {
  std::vector<Task> ready;
  Replier replier;
  {
    const std::lock_guard cache_lock(mutex_);
    const std::lock_guard lock(lookups_mutex_);
    for (const auto& [key, result] : answers) {
      Lookup lookup = std::move(lookups_.extract(key).mapped());
      waiting_ -= lookup.askers.size() + lookup.latecomers.size();
      MoveAll(lookup.latecomers, ready);
      const v1::Inode& inode = result->inode();
      if (result->error() != 0 && result->error() != ENOENT) {
        const auto advice = rpc::IsTransient(*result) ? v1::Result::RETRY : v1::Result::FINAL;
        const v1::Result failure = rpc::Failure(rpc::StatusOf(*result), advice);
        for (const Task& task : lookup.askers) replier.Answer(task, failure);
        continue;
      }
      if (!lookup.overtaken && S_ISDIR(inode.mode())) {
        cache_.Insert(KeyView::Decode(key), rules::NodeOf(inode));
      } else if (!lookup.overtaken) {
        for (Task& task : lookup.askers)
          task.findings.push_back({key, inode.mode(), inode.link_target()});
      }
      MoveAll(lookup.askers, ready);
    }
  }
  if (!ready.empty()) resume_(std::move(ready));
}

void NamespaceReplica::Invalidate(KeyView key) {
  const std::lock_guard cache_lock(mutex_);
  const std::lock_guard lock(lookups_mutex_);
  cache_.Erase(key);
  invalidations_.Add(key);
  const auto running = lookups_.find(key.Encode());
  if (running != lookups_.end()) running->second.overtaken = true;
}

void NamespaceReplica::InvalidateAll() {
  const std::lock_guard cache_lock(mutex_);
  const std::lock_guard lock(lookups_mutex_);
  cache_.Clear();
  invalidations_.AddAll();
  for (auto& [key, lookup] : lookups_) lookup.overtaken = true;
}

absl::Status NamespaceReplica::Adopt(const v1::ClusterMap& map, bool afresh) {
  const std::lock_guard lock(mutex_);
  if (afresh) {
    cache_.Clear();
    invalidations_.AddAll();
  }
  return cluster_.Adopt(map);
}

}  // namespace kestrelfs::server
