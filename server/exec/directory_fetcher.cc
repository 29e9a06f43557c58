#include "server/exec/directory_fetcher.h"

#include <sys/stat.h>

#include <map>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/rules/records.h"
#include "server/exec/replier.h"

namespace kestrelfs::server {

namespace {

// After this long, the tasks go back to their callers, who try again if they have time left.
constexpr std::chrono::seconds kLookupTimeout{5};

void MoveAll(std::vector<Task>& from, std::vector<Task>& to) {
  std::move(from.begin(), from.end(), std::back_inserter(to));
}

}  // namespace

// Collects one reply's worth of answers, so that they take the replica's lock once. The streams to
// several owners share it.
class DirectoryFetcher::Sink : public rpc::ResultSink {
 public:
  Sink(DirectoryFetcher& fetcher, std::vector<std::string> keys)
      : fetcher_(fetcher), keys_(std::move(keys)) {}

  void Deliver(size_t index, rpc::ResultPtr result) override {
    const MutexLock lock(mutex_);
    answers_.push_back({std::move(keys_[index]), std::move(result)});
  }

  void Flush() override {
    MutexLock lock(mutex_);
    std::vector<NamespaceReplica::Answer> answers = std::exchange(answers_, {});
    lock.Unlock();
    fetcher_.Complete(std::move(answers));
  }

 private:
  DirectoryFetcher& fetcher_;
  Mutex mutex_;
  std::vector<std::string> keys_ ABSL_GUARDED_BY(mutex_);
  std::vector<NamespaceReplica::Answer> answers_ ABSL_GUARDED_BY(mutex_);
};

void DirectoryFetcher::Fetch(std::vector<Task> tasks) {
  MutexLock lock(mutex_);
  if (waiting_ >= kMaxWaitingOps) {
    lock.Unlock();
    return Replier().Refuse(tasks, Error(EBUSY, "too many operations wait for directories"));
  }
  waiting_ += tasks.size();
  std::vector<std::string> keys;
  std::vector<uint64_t> snapshots;
  absl::flat_hash_map<std::string, Lookup> fresh;
  for (Task& task : tasks) {
    if (const auto running = lookups_.find(task.wanted_key); running != lookups_.end()) {
      running->second.latecomers.push_back(std::move(task));
      continue;
    }
    std::vector<Task>& askers = fresh[task.wanted_key].askers;
    if (askers.empty()) {
      keys.push_back(task.wanted_key);
      snapshots.push_back(task.wanted_snapshot);
    }
    askers.push_back(std::move(task));
  }
  lookups_.merge(fresh);
  lock.Unlock();
  Send(std::move(keys), snapshots);
}

void DirectoryFetcher::Send(std::vector<std::string> keys, const std::vector<uint64_t>& snapshots) {
  replica_.BeginLookups(keys);
  const rpc::ViewPtr cluster = replica_.view();
  std::vector<v1::Op> ops(keys.size());
  std::map<uint32_t, std::vector<rpc::IndexedOp>> by_owner;
  for (size_t i = 0; i < keys.size(); ++i) {
    const KeyView key = KeyView::Decode(keys[i]);
    rules::SetKey(key, *ops[i].mutable_lookup()->mutable_key());
    ops[i].mutable_lookup()->mutable_key()->set_snapshot(snapshots[i]);
    by_owner[cluster->Owner(StoredKey(snapshots[i], key))].push_back({i, &ops[i]});
  }
  fetches_ += keys.size();
  const auto sink = std::make_shared<Sink>(*this, std::move(keys));
  for (const auto& [owner, share] : by_owner)
    cluster->lookups(owner).Send(share, sink, clock_.Now() + kLookupTimeout);
}

void DirectoryFetcher::Complete(std::vector<NamespaceReplica::Answer> answers) {
  replica_.EndLookups(answers);
  std::vector<Task> ready;
  Replier replier;
  MutexLock lock(mutex_);
  for (const auto& [key, result, overtaken] : answers) {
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
    if (!overtaken && !S_ISDIR(inode.mode())) {
      for (Task& task : lookup.askers)
        task.findings.push_back({key, inode.mode(), inode.link_target()});
    }
    MoveAll(lookup.askers, ready);
  }
  lock.Unlock();
  if (!ready.empty()) resume_(std::move(ready));
}

}  // namespace kestrelfs::server
