#ifndef KESTRELFS_STORE_CACHE_LINK_FETCHER_H_
#define KESTRELFS_STORE_CACHE_LINK_FETCHER_H_

#include <atomic>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/base/metrics.h"
#include "common/s3/bucket_client.h"
#include "common/threads/cond_var.h"
#include "common/threads/worker_pool.h"
#include "proto/types.pb.h"
#include "store/cache/blob_cache.h"

namespace kestrelfs::store {

// Brings linked blobs from their buckets into a cache, with the process's own AWS settings. It only
// ever reads there. Its threads call each `done`, unless there is nothing to wait for. Thread-safe.
class LinkFetcher {
 public:
  struct Wanted {
    BlobId id;
    v1::Link link;
  };
  using Results = std::vector<absl::StatusOr<CachedBlob>>;  // In step with what was wanted.
  using Done = std::function<void(Results)>;

  // `cache` and `request_times` must outlive it. Stop it, and then the cache's index, before
  // destroying it.
  LinkFetcher(Scheduler& scheduler, BlobCache& cache, Histogram& request_times);

  // Interrupts the requests in progress, and answers no others. No call may come after it.
  void Stop();

  // These two do not wait. Callers who want the same blob share its request, and so do neighbours
  // in an object. Errors name the object: ESTALE if it has changed or gone, and EBUSY if too much
  // is queued.
  void Fetch(const std::vector<Wanted>& wanted, Done done);
  // Only asks whether the objects are still the same. A success holds no blob.
  void Probe(const std::vector<Wanted>& wanted, Done done);

  uint64_t requests() const { return requests_; }

 private:
  class Call;
  // A blob on its way. It stays listed until the index has it, or it has failed.
  struct Pending {
    std::optional<CachedBlob> cached;
    std::vector<std::pair<std::shared_ptr<Call>, size_t>> waiters;
  };
  using Run = std::vector<Wanted>;  // What one request fetches, by offset.

  static std::vector<Run> PlanRuns(std::vector<Wanted> wanted);
  absl::StatusOr<std::shared_ptr<s3::BucketClient>> ClientFor(const std::string& bucket);
  // Returns false if the queue is full.
  bool Start(std::function<void()> work);
  absl::StatusOr<std::vector<StoredBlob>> Download(const Run& run);
  void FetchRun(const Run& run);
  void Answer(const Run& run, const absl::StatusOr<std::vector<CachedBlob>>& cached);

  BlobCache& cache_;
  Histogram& request_times_;
  std::atomic<bool> stopping_ = false;
  std::atomic<uint64_t> requests_ = 0;

  Mutex clients_mutex_;
  std::optional<s3::AwsSettings> settings_ ABSL_GUARDED_BY(clients_mutex_);
  std::map<std::string, std::shared_ptr<s3::BucketClient>> clients_ ABSL_GUARDED_BY(clients_mutex_);

  Mutex mutex_;
  CondVar room_;
  size_t bytes_in_flight_ ABSL_GUARDED_BY(mutex_) = 0;
  std::map<BlobId, Pending> pending_ ABSL_GUARDED_BY(mutex_);
  std::optional<WorkerPool> workers_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_CACHE_LINK_FETCHER_H_
