// Where a data node's blobs are.
//
// clang-format off
// Invariants:
//  - A stored blob's bytes are synced before the index names them.
//  - The three tables (by blob, by place, and each segment's live bytes) change together.
// clang-format on
#ifndef KESTRELFS_STORE_BLOB_INDEX_H_
#define KESTRELFS_STORE_BLOB_INDEX_H_

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/metrics.h"
#include "common/base/time.h"
#include "common/kv/database.h"
#include "common/threads/merge_queue.h"
#include "common/threads/scheduler.h"
#include "store/segments.h"

namespace kestrelfs::store {

// A blob's record in a segment.
struct PlacedBlob {
  BlobId id;
  uint64_t segment = 0;
  uint64_t offset = 0;  // Of the record's header.
  uint32_t size = 0;
  uint32_t stored_at = 0;  // The last put's time in seconds, for additions and from List.
  bool by_user = false;    // Then adding it gives EEXIST if its id is spent; see SpentIds.
};

// Maps blobs to their places in the segments. The data node owns it. Lookups run on the calling
// thread. Changes queue for a thread of its own, so concurrent ones share their syncs. Thread-safe.
class BlobIndex {
 public:
  // It takes effect whole, or not at all.
  struct Change {
    std::shared_ptr<Segments::Writable> written;  // Synced first. It may be null.
    bool needs_sync = true;                       // Not for a cache that can mend itself.
    // A blob that the index already has stays where it is, unless it is also in `damaged`.
    std::vector<PlacedBlob> added;
    std::set<BlobId> damaged;
    // Copies made by compaction. One counts only if the blob is still in segment `moved_from`.
    std::vector<PlacedBlob> moved;
    uint64_t moved_from = 0;
    std::vector<BlobId> removed;
    uint32_t spare_from = UINT32_MAX;  // Those that were put at this time or later stay.
    bool for_good = false;             // They are deleted, and not only dropped from a cache.
    // Called on any thread, once the change is durable or has failed.
    std::function<void(absl::Status)> done;
  };

  static absl::StatusOr<std::unique_ptr<BlobIndex>> Open(Scheduler& scheduler, const kv::Home& home,
                                                         uint32_t store);

  // Does not wait. If the queue is full or stopped, it calls `done` at once with EBUSY.
  void Apply(Change change);

  // Finishes the queued changes, and refuses later ones.
  void Stop() { changes_.Stop(); }

  // ENOENT for a blob that is not here.
  std::vector<absl::StatusOr<PlacedBlob>> Find(std::span<const BlobId> ids);

  // In the order of their ids, from `first` on. Damaged records are left out.
  absl::StatusOr<std::vector<PlacedBlob>> List(const BlobId& first, size_t limit);

  // The first blobs of a segment from `offset` on, up to about `bytes` of them.
  absl::StatusOr<std::vector<PlacedBlob>> FirstBlobsOf(uint64_t segment, size_t bytes,
                                                       uint64_t offset = 0);

  // By segment. Those without live bytes are left out.
  absl::StatusOr<std::map<uint64_t, uint64_t>> LiveBytes();
  absl::StatusOr<uint64_t> CountBlobs();

  // Runs `change` on its record of the disks, and stores the outcome if that differs.
  absl::Status ChangeDisks(absl::FunctionRef<absl::Status(v1::DiskList&)> change);

  uint32_t format() const { return database_->format(); }

  // Of the segments and then of the index, for each batch of changes.
  const Histogram& sync_times() const { return sync_times_; }

  // See SpentIds::Fold.
  absl::Status FoldSpentIds(std::string& cursor);

 private:
  BlobIndex(Scheduler& scheduler, std::unique_ptr<kv::Database> database);

  void Commit(std::vector<Change>& changes);

  const Clock& clock_;
  const std::unique_ptr<kv::Database> database_;
  Histogram sync_times_;
  MergeQueue<Change> changes_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BLOB_INDEX_H_
