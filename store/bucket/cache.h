#ifndef KESTRELFS_STORE_BUCKET_CACHE_H_
#define KESTRELFS_STORE_BUCKET_CACHE_H_

#include <atomic>
#include <boost/asio/thread_pool.hpp>
#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/threads/merge_queue.h"
#include "common/threads/periodic.h"
#include "common/threads/scheduler.h"
#include "store/blob_index.h"
#include "store/bucket/bucket.h"
#include "store/bucket/merger.h"
#include "store/segments.h"

namespace kestrelfs::store {

// Makes a data node's segments a bounded cache in front of a bucket. The oldest segment goes first.
// The data node owns it, and destroys it before it stops the index. It has threads of its own for
// whatever waits for the bucket, and they call each `done`, unless the call is refused at once.
// Thread-safe.
class Cache {
 public:
  using Done = std::function<void(absl::Status)>;
  // A blob in a segment. It can be read even if it is evicted meanwhile.
  struct Cached {
    PlacedBlob place;
    std::shared_ptr<const LocalFile> file;
  };

  Cache(Scheduler& scheduler, std::unique_ptr<Bucket> bucket, Segments& segments, BlobIndex& index,
        size_t limit_bytes);
  // Finishes or interrupts what is in progress.
  ~Cache();

  // Takes blobs that are in a segment to the bucket, and does not wait. Concurrent calls share
  // packs. A user's blobs must pass Bucket::CheckWriteOnce.
  void Upload(std::vector<PlacedBlob> blobs, Done done);
  // Runs `work` on a thread that may wait for the bucket.
  void Offload(std::function<absl::Status()> work, Done done);

  // These two wait. Fill is in step with the ids, and takes the place of what is cached.
  std::vector<absl::StatusOr<Cached>> Fill(std::span<const BlobId> ids);
  absl::Status Trim();

  Bucket& bucket() { return *bucket_; }
  size_t limit_bytes() const { return limit_bytes_; }

 private:
  struct PendingUpload {
    bool by_user() const { return !blobs.empty() && blobs.front().by_user; }

    std::vector<PlacedBlob> blobs;
    Done done;
  };

  void WritePacks(std::span<const PendingUpload> uploads);
  // Gives each upload's own outcome.
  std::vector<absl::Status> WritePack(std::span<const PendingUpload> uploads);
  absl::StatusOr<std::vector<Bucket::StoredBlob>> ReadBack(const PendingUpload& upload);
  absl::Status Keep(std::span<const absl::StatusOr<Bucket::StoredBlob>> blobs,
                    std::vector<absl::StatusOr<Cached>>& cached);
  absl::Status Commit(BlobIndex::Change change);

  const std::unique_ptr<Bucket> bucket_;
  Segments& segments_;
  BlobIndex& index_;
  const size_t limit_bytes_;
  std::atomic<bool> stopping_ = false;
  Mutex trim_mutex_;  // Lets one Trim run at a time.
  Merger merger_;
  MergeQueue<PendingUpload> uploads_;
  boost::asio::thread_pool workers_{kMaxBucketWorkers};
  // For a segment that was still being written when the cache grew past its limit.
  Periodic trimmer_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BUCKET_CACHE_H_
