#ifndef KESTRELFS_STORE_CACHE_BLOB_CACHE_H_
#define KESTRELFS_STORE_CACHE_BLOB_CACHE_H_

#include <algorithm>
#include <atomic>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/threads/periodic.h"
#include "store/blob_index.h"
#include "store/cache/retention.h"
#include "store/segments.h"

namespace kestrelfs::store {

struct StoredBlob {
  BlobId id;
  uint32_t size = 0;
  uint32_t stored_at = 0;
  std::string bytes;  // With their checksums.
};

// A blob in a segment. It can be read even if it is evicted meanwhile.
struct CachedBlob {
  PlacedBlob place;
  std::shared_ptr<const LocalFile> file;
};

// Keeps segments of blobs that can be fetched again within a bound, by giving up whole ones. The
// segments and the index must outlive it. Thread-safe.
class BlobCache {
 public:
  // It also yields once the disk has less than `spare_bytes` free.
  BlobCache(Scheduler& scheduler, Segments& segments, BlobIndex& index, size_t limit_bytes,
            size_t spare_bytes);

  // A segment needs some tens of blobs, for an epoch to hit it often.
  static size_t SegmentBytesFor(size_t limit_bytes) {
    return std::max(limit_bytes / 64, std::min(limit_bytes / 24, 8 * kMiB));
  }

  // Writes the blobs, and makes `change` put them in the place of what is cached.
  absl::StatusOr<std::vector<CachedBlob>> Write(std::span<const StoredBlob> blobs,
                                                BlobIndex::Change& change);
  // These three wait. The last trims only if much has been written since the last time.
  absl::Status Commit(BlobIndex::Change change);
  absl::Status Trim();
  absl::Status TrimIfDue();

  Segments& segments() { return segments_; }
  BlobIndex& index() { return index_; }
  Retention& retention() { return retention_; }
  size_t limit_bytes() const { return limit_bytes_; }

 private:
  absl::Status Evict(uint64_t segment);

  Segments& segments_;
  BlobIndex& index_;
  const size_t limit_bytes_;
  const size_t spare_bytes_;
  Retention retention_;
  std::atomic<size_t> untrimmed_bytes_ = 0;
  Mutex trim_mutex_;  // Lets one Trim run at a time.
  // For a segment that was still being written when the cache grew past its limit.
  Periodic trimmer_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_CACHE_BLOB_CACHE_H_
