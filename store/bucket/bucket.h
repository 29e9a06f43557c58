// A volume's blobs in a bucket, which all its data nodes share without talking to each other.
// Invariants:
//  - Packs never change. A deletion is a mark in a later pack, on one copy of a blob.
//  - A pack goes only once a later one holds its live blobs and says that it is retired.
//  - A blob counts as missing only after a listing of all packs that began after it was asked for.
//  - The id of a user's deleted blob stays in some pack, as a mark or as spent.
// Whatever races may therefore leave a copy too many, which gc finds, but never one too few.
#ifndef KESTRELFS_STORE_BUCKET_BUCKET_H_
#define KESTRELFS_STORE_BUCKET_BUCKET_H_

#include <mutex>

#include "common/base/time.h"
#include "store/bucket/catalog.h"

namespace kestrelfs::store {

// Thread-safe. Its calls wait for the network.
class Bucket {
 public:
  struct Stored {
    BlobId id;
    uint32_t size = 0;
    uint32_t stored_at = 0;
    std::string bytes;  // With their checksums.
  };
  enum class Reach { kRecent, kAll };

  // Fails if the bucket cannot be listed. `shared` says whether the volume has other data nodes.
  static absl::StatusOr<std::unique_ptr<Bucket>> Open(const std::string& url, const kv::Home& home,
                                                      uint32_t store, bool shared);

  // Stores one pack. `table` has all but the blobs.
  absl::Status Write(std::span<const Stored> blobs, v1::PackTable table = {});
  // Before users' blobs are written: takes in what the other data nodes have stored and deleted.
  absl::Status PrepareChecks();
  // EEXIST if one of the ids is spent, or the bucket has other bytes under it.
  absl::Status CheckWriteOnce(std::span<const Stored> blobs);
  // In step with the ids, and verified. ENOENT for one that there is not, and any other error names
  // the object.
  std::vector<absl::StatusOr<Stored>> Fetch(std::span<const BlobId> ids);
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

 private:
  Bucket(std::unique_ptr<s3::ObjectStore> objects, std::unique_ptr<Catalog> catalog, uint32_t store,
         bool shared)
      : objects_(std::move(objects)),
        catalog_(std::move(catalog)),
        store_(store),
        shared_(shared) {}

  std::vector<absl::StatusOr<Stored>> Read(std::span<const Copy> copies);
  absl::Status TakeIn(std::span<const PackName> names);
  PackName NewName();

  const std::unique_ptr<s3::ObjectStore> objects_;
  const std::unique_ptr<Catalog> catalog_;
  const uint32_t store_;
  const bool shared_;
  std::atomic<bool> listed_once_ = false;
  std::mutex merge_mutex_;  // So that this data node's merges do not undo its deletions.

  std::mutex catch_up_mutex_;
  std::map<Reach, Instant> listed_;  // When the last listing that ended well began.
  int64_t listed_ms_ = 0;

  std::mutex mutex_;
  uint64_t newest_ms_ = 0;   // Of any name, so that a mark sorts after its pack.
  absl::Status unreadable_;  // A pack whose table could not be read.
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BUCKET_BUCKET_H_
