#ifndef KESTRELFS_STORE_DAMAGED_BLOBS_H_
#define KESTRELFS_STORE_DAMAGED_BLOBS_H_

#include <mutex>
#include <set>
#include <span>
#include <utility>

#include "common/base/blob_format.h"
#include "common/base/limits.h"
#include "common/base/random.h"

namespace kestrelfs::store {

// The blobs that the scrubber has found damaged, and that nobody has replaced yet. What a restart
// or the bound loses, the next pass finds again. Thread-safe.
class DamagedBlobs {
 public:
  // Returns whether it is news.
  bool Add(const BlobId& id) {
    const std::lock_guard lock(mutex_);
    const bool added = ids_.size() < kMaxDamagedBlobs && ids_.insert(id).second;
    stamp_ += added ? 1 : 0;
    return added;
  }

  void Remove(std::span<const BlobId> ids) {
    const std::lock_guard lock(mutex_);
    for (const BlobId& id : ids) ids_.erase(id);
  }

  bool Contains(const BlobId& id) {
    const std::lock_guard lock(mutex_);
    return ids_.contains(id);
  }

  std::pair<uint64_t, uint64_t> CountAndStamp() {
    const std::lock_guard lock(mutex_);
    return {ids_.size(), stamp_};
  }

 private:
  std::mutex mutex_;
  std::set<BlobId> ids_;
  uint64_t stamp_ = RandomId();
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_DAMAGED_BLOBS_H_
