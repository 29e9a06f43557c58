#ifndef KESTRELFS_SERVER_NAMESPACE_INVALIDATION_LOG_H_
#define KESTRELFS_SERVER_NAMESPACE_INVALIDATION_LOG_H_

#include <deque>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// The last directories that a primary was told to invalidate, for its followers' replicas.
// The MNode's role owns it. Thread-safe.
class InvalidationLog {
 public:
  // `id` is random, and tells this log from that of another primary.
  explicit InvalidationLog(uint64_t id) : id_(id) {}

  void Add(const v1::Key& key) {
    const MutexLock lock(mutex_);
    if (keys_.size() == kMaxLoggedInvalidations) keys_.pop_front();
    keys_.push_back(key);
    ++count_;
  }

  void TellNews(const v1::PositionOp& asker, v1::CommitPosition& answer) {
    const MutexLock lock(mutex_);
    answer.set_log(id_);
    answer.set_invalidations(count_);
    const uint64_t news = count_ - asker.invalidations();
    if (asker.log() != id_ || news > keys_.size()) return answer.set_all_invalidated(true);
    answer.mutable_invalidated()->Add(keys_.end() - static_cast<ptrdiff_t>(news), keys_.end());
  }

 private:
  const uint64_t id_;
  Mutex mutex_;
  std::deque<v1::Key> keys_ ABSL_GUARDED_BY(mutex_);
  uint64_t count_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_INVALIDATION_LOG_H_
