// A volume's blobs in a bucket, which all its data nodes share without talking to each other.
//
// clang-format off
// Invariants:
//  - Packs never change. A deletion is a mark in a later pack, on one copy of a blob.
//  - A pack goes only once a later one holds its live blobs and says that it is retired.
//  - A blob counts as missing only after a listing of all packs that began after it was asked for.
//  - A race may therefore leave a copy too many, which gc finds, but never one too few.
//  - The id of a user's deleted blob stays in some pack, as a mark or as spent.
// clang-format on
#ifndef KESTRELFS_STORE_BUCKET_BUCKET_H_
#define KESTRELFS_STORE_BUCKET_BUCKET_H_

#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/metrics.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/s3/object_store.h"
#include "common/threads/scheduler.h"
#include "store/bucket/catalog.h"
#include "store/cache/blob_cache.h"

namespace kestrelfs::store {

// Reads and writes the packs, and keeps the catalog in step with them. The Cache owns it. Its calls
// wait for the network, so no event loop may make them. Thread-safe.
class Bucket {
 public:
  enum class Reach { kRecent, kAll };

  // Fails if the bucket cannot be listed. `shared` says whether the volume has other data nodes.
  static absl::StatusOr<std::unique_ptr<Bucket>> Open(Scheduler& scheduler, const std::string& url,
                                                      const kv::Home& home, uint32_t store,
                                                      bool shared);

  // Stores one pack. `table` has all but the blobs. EMSGSIZE if the table would be too long to
  // read.
  absl::Status Write(std::span<const StoredBlob> blobs, v1::PackTable table = {});
  // Before users' blobs are written: takes in what the other data nodes have stored and deleted.
  absl::Status PrepareChecks();
  // EEXIST if one of the ids is spent, or the bucket has other bytes under it.
  absl::Status CheckWriteOnce(std::span<const StoredBlob> blobs);
  // In step with the ids, and verified. ENOENT for one that there is not, and any other error names
  // the object.
  std::vector<absl::StatusOr<StoredBlob>> Fetch(std::span<const BlobId> ids);
  // The copies of each, which there are none of only if it is missing.
  absl::StatusOr<std::vector<std::vector<Copy>>> Locate(std::span<const BlobId> ids);
  // Spares the copies that were put at `spare_from` or later.
  absl::Status Delete(std::span<const BlobId> ids, uint32_t spare_from);
  // Moves the live blobs of the packs to a new one.
  absl::Status Merge(std::span<const PackName> packs);
  // Takes in the packs that others have written.
  absl::Status CatchUp(Reach reach);

  Catalog& catalog() { return *catalog_; }
  s3::ObjectStore& objects() { return *objects_; }
  uint32_t store() const { return store_; }
  const Histogram& read_times() const { return read_times_; }
  const Histogram& write_times() const { return write_times_; }

 private:
  Bucket(Scheduler& scheduler, std::unique_ptr<s3::ObjectStore> objects,
         std::unique_ptr<Catalog> catalog, uint32_t store, bool shared)
      : scheduler_(scheduler),
        objects_(std::move(objects)),
        catalog_(std::move(catalog)),
        store_(store),
        shared_(shared) {}

  std::vector<absl::StatusOr<StoredBlob>> Read(std::span<const Copy> copies);
  absl::Status TakeIn(std::span<const PackName> names);
  PackName NewName();
  // The error for a blob that the catalog lacks.
  absl::Status Missing();

  Scheduler& scheduler_;
  const std::unique_ptr<s3::ObjectStore> objects_;
  const std::unique_ptr<Catalog> catalog_;
  const uint32_t store_;
  const bool shared_;
  std::atomic<bool> listed_once_ = false;
  Histogram read_times_;
  Histogram write_times_;

  // Held through each merge and each deletion, so that this data node's merges do not undo its
  // deletions.
  Mutex merge_mutex_ ABSL_ACQUIRED_BEFORE(mutex_);

  Mutex catch_up_mutex_ ABSL_ACQUIRED_BEFORE(mutex_);
  // When the last listing that ended well began.
  std::map<Reach, Instant> listed_ ABSL_GUARDED_BY(catch_up_mutex_);
  int64_t listed_ms_ ABSL_GUARDED_BY(catch_up_mutex_) = 0;

  Mutex mutex_;
  // Of any name, so that a mark sorts after its pack.
  uint64_t newest_ms_ ABSL_GUARDED_BY(mutex_) = 0;
  // Why some pack's table could not be read.
  absl::Status unreadable_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BUCKET_BUCKET_H_
