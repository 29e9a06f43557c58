#ifndef KESTRELFS_STORE_DAMAGED_BLOBS_H_
#define KESTRELFS_STORE_DAMAGED_BLOBS_H_

#include <cstdint>
#include <set>
#include <span>
#include <utility>

#include "common/base/blob_format.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"

namespace kestrelfs::store {

// The blobs that the scrubber has found damaged, and that nobody has replaced yet. What a restart
// or the bound loses, the next pass finds again. The scrubber and the connections share it.
// Thread-safe.
class DamagedBlobs {
 public:
  // The stamp grows with each finding. Start it at random, so that a restart changes it too.
  explicit DamagedBlobs(uint64_t stamp) : stamp_(stamp) {}

  // Returns whether it is news.
  bool Add(const BlobId& id) {
    const MutexLock lock(mutex_);
    const bool added = ids_.size() < kMaxDamagedBlobs && ids_.insert(id).second;
    stamp_ += added ? 1 : 0;
    return added;
  }

  void Remove(std::span<const BlobId> ids) {
    const MutexLock lock(mutex_);
    for (const BlobId& id : ids) ids_.erase(id);
  }

  bool Contains(const BlobId& id) {
    const MutexLock lock(mutex_);
    return ids_.contains(id);
  }

  std::pair<uint64_t, uint64_t> CountAndStamp() {
    const MutexLock lock(mutex_);
    return {ids_.size(), stamp_};
  }

 private:
  Mutex mutex_;
  std::set<BlobId> ids_ ABSL_GUARDED_BY(mutex_);
  uint64_t stamp_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_DAMAGED_BLOBS_H_
