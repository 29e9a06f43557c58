// Where a data node's blobs are. Invariants:
//  - A blob's bytes are synced before the index names them.
//  - The three tables (by blob, by place, and each segment's live bytes) change together.
#ifndef KESTRELFS_STORE_BLOB_INDEX_H_
#define KESTRELFS_STORE_BLOB_INDEX_H_

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "common/kv/database.h"
#include "common/threads/merge_queue.h"
#include "store/segments.h"

namespace kestrelfs::store {

struct Placed {
  BlobId id;
  uint64_t segment = 0;
  uint64_t offset = 0;  // Of the record's header.
  uint32_t size = 0;
  uint32_t stored_at = 0;  // The last put's time in seconds, for additions and from List.
  bool by_user = false;    // Then adding it gives EEXIST if its id is spent; see SpentIds.
};

// Thread-safe. Concurrent changes share their syncs.
class BlobIndex {
 public:
  struct Change {
    std::shared_ptr<Segments::Writable> written;
    // A blob that the index already has stays where it is, unless it is also in `damaged`.
    std::vector<Placed> added;
    std::set<BlobId> damaged;
    // Copies made by compaction. One counts only if the blob is still in segment `moved_from`.
    std::vector<Placed> moved;
    uint64_t moved_from = 0;
    std::vector<BlobId> removed;
    uint32_t spare_from = UINT32_MAX;  // Those that were put at this time or later stay.
    bool for_good = false;             // They are deleted, and not only dropped from a cache.
    // Called on any thread, once the change is durable or has failed.
    std::function<void(absl::Status)> done;
  };

  static absl::StatusOr<std::unique_ptr<BlobIndex>> Open(const kv::Home& home, uint32_t store);

  void Apply(Change change);

  // Finishes the queued changes, and refuses later ones.
  void Stop() { changes_.Stop(); }

  // ENOENT for a blob that is not here.
  std::vector<absl::StatusOr<Placed>> Find(std::span<const BlobId> ids);

  // In the order of their ids, from `first` on. Damaged records are left out.
  absl::StatusOr<std::vector<Placed>> List(const BlobId& first, size_t limit);

  // The first blobs of a segment from `offset` on, up to about `bytes` of them.
  absl::StatusOr<std::vector<Placed>> FirstBlobsOf(uint64_t segment, size_t bytes,
                                                   uint64_t offset = 0);

  // By segment. Those without live bytes are left out.
  absl::StatusOr<std::map<uint64_t, uint64_t>> LiveBytes();
  absl::StatusOr<uint64_t> CountBlobs();

  // See SpentIds::Fold.
  absl::Status FoldSpentIds(std::string& cursor);

 private:
  explicit BlobIndex(std::unique_ptr<kv::Database> database);

  void Commit(std::vector<Change>& changes);

  const std::unique_ptr<kv::Database> database_;
  MergeQueue<Change> changes_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BLOB_INDEX_H_
