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
#include "common/threads/merge_queue.h"
#include "common/threads/scheduler.h"
#include "store/blob_index.h"
#include "store/bucket/bucket.h"
#include "store/bucket/merger.h"
#include "store/cache/blob_cache.h"

namespace kestrelfs::store {

// Puts a BlobCache in front of the volume's bucket. The data node owns it, and destroys it before
// it stops the index. It has threads of its own for whatever waits for the bucket, and they call
// each `done`, unless the call is refused at once. Thread-safe.
class Cache {
 public:
  using Done = std::function<void(absl::Status)>;

  Cache(Scheduler& scheduler, std::unique_ptr<Bucket> bucket, BlobCache& blobs);
  // Finishes or interrupts what is in progress.
  ~Cache();

  // Takes blobs that are in a segment to the bucket, and does not wait. Concurrent calls share
  // packs. A user's blobs must pass Bucket::CheckWriteOnce.
  void Upload(std::vector<PlacedBlob> blobs, Done done);
  // Runs `work` on a thread that may wait for the bucket.
  void Offload(std::function<absl::Status()> work, Done done);

  // It waits. The results are in step with the ids, and take the place of what is cached.
  std::vector<absl::StatusOr<CachedBlob>> Fill(std::span<const BlobId> ids);

  Bucket& bucket() { return *bucket_; }
  BlobCache& blobs() { return blobs_; }

 private:
  struct PendingUpload {
    bool by_user() const { return !blobs.empty() && blobs.front().by_user; }

    std::vector<PlacedBlob> blobs;
    Done done;
  };

  void WritePacks(std::span<const PendingUpload> uploads);
  // Gives each upload's own outcome.
  std::vector<absl::Status> WritePack(std::span<const PendingUpload> uploads);
  absl::StatusOr<std::vector<StoredBlob>> ReadBack(const PendingUpload& upload);
  absl::StatusOr<std::vector<CachedBlob>> Keep(std::span<const StoredBlob> blobs);

  const std::unique_ptr<Bucket> bucket_;
  BlobCache& blobs_;
  std::atomic<bool> stopping_ = false;
  Merger merger_;
  MergeQueue<PendingUpload> uploads_;
  boost::asio::thread_pool workers_{kMaxBucketWorkers};
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BUCKET_CACHE_H_
