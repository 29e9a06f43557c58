#ifndef KESTRELFS_STORE_BUCKET_CACHE_H_
#define KESTRELFS_STORE_BUCKET_CACHE_H_

#include <boost/asio/thread_pool.hpp>

#include "common/threads/merge_queue.h"
#include "common/threads/periodic.h"
#include "store/blob_index.h"
#include "store/bucket/merger.h"

namespace kestrelfs::store {

// Makes a data node's segments a bounded cache in front of a bucket. The oldest segment goes first.
// Thread-safe.
class Cache {
 public:
  using Done = std::function<void(absl::Status)>;
  // It can be read even if it is evicted meanwhile.
  struct Cached {
    Placed place;
    std::shared_ptr<const LocalFile> file;
  };

  Cache(std::unique_ptr<Bucket> bucket, Segments& segments, BlobIndex& index, size_t limit_bytes);
  // Finishes or interrupts what is in progress.
  ~Cache();

  // Takes blobs that are in a segment to the bucket. Concurrent calls share packs. A
  // user's must pass Bucket::CheckWriteOnce.
  void Upload(std::vector<Placed> blobs, Done done);
  // Runs `work` on a thread that may wait for the bucket.
  void Offload(std::function<absl::Status()> work, Done done);

  // These two wait. Fill is in step with the ids, and takes the place of what is cached.
  std::vector<absl::StatusOr<Cached>> Fill(std::span<const BlobId> ids);
  absl::Status Trim();

  Bucket& bucket() { return *bucket_; }
  size_t limit_bytes() const { return limit_bytes_; }

 private:
  struct Waiting {
    bool by_user() const { return !blobs.empty() && blobs.front().by_user; }

    std::vector<Placed> blobs;
    Done done;
  };

  // Gives each upload's own outcome.
  std::vector<absl::Status> WritePack(std::span<const Waiting> uploads);
  absl::StatusOr<std::vector<Bucket::Stored>> ReadBack(const Waiting& upload);
  absl::Status Keep(std::span<const absl::StatusOr<Bucket::Stored>> blobs,
                    std::vector<absl::StatusOr<Cached>>& cached);
  absl::Status Commit(BlobIndex::Change change);

  const std::unique_ptr<Bucket> bucket_;
  Segments& segments_;
  BlobIndex& index_;
  const size_t limit_bytes_;
  std::atomic<bool> stopping_ = false;
  std::mutex trim_mutex_;
  Merger merger_{*bucket_};
  MergeQueue<Waiting> uploads_;
  boost::asio::thread_pool workers_{kMaxBucketWorkers};
  // For a segment that was still being written when the cache grew past its limit.
  Periodic trimmer_{std::chrono::seconds(1), [this](const StopSignal&) { Trim().IgnoreError(); }};
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BUCKET_CACHE_H_
