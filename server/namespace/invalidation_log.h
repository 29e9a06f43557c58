#ifndef KESTRELFS_SERVER_NAMESPACE_INVALIDATION_LOG_H_
#define KESTRELFS_SERVER_NAMESPACE_INVALIDATION_LOG_H_

#include <deque>
#include <mutex>

#include "common/base/limits.h"
#include "common/base/random.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// The last directories that a primary was told to invalidate, for its followers' replicas.
// Thread-safe.
class InvalidationLog {
 public:
  void Add(const v1::Key& key) {
    const std::lock_guard lock(mutex_);
    if (keys_.size() == kMaxLoggedInvalidations) keys_.pop_front();
    keys_.push_back(key);
    ++count_;
  }

  void TellNews(const v1::PositionOp& asker, v1::CommitPosition& answer) {
    const std::lock_guard lock(mutex_);
    answer.set_log(id_);
    answer.set_invalidations(count_);
    const uint64_t news = count_ - asker.invalidations();
    if (asker.log() != id_ || news > keys_.size()) return answer.set_all_invalidated(true);
    answer.mutable_invalidated()->Add(keys_.end() - static_cast<ptrdiff_t>(news), keys_.end());
  }

 private:
  const uint64_t id_ = RandomId();
  std::mutex mutex_;
  std::deque<v1::Key> keys_;
  uint64_t count_ = 0;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_INVALIDATION_LOG_H_
