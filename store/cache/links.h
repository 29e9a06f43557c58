#ifndef KESTRELFS_STORE_CACHE_LINKS_H_
#define KESTRELFS_STORE_CACHE_LINKS_H_

#include <memory>
#include <optional>

#include "common/kv/database.h"
#include "store/cache/blob_cache.h"
#include "store/cache/link_fetcher.h"

namespace kestrelfs::store {

// A data node's part in linked files. It takes no disk space and no thread before its first use.
// The data node owns it. Thread-safe.
class Links {
 public:
  struct Options {
    kv::Home home;  // The data node's.
    uint32_t store = 0;
    size_t cache_bytes = 0;
    size_t segment_bytes = 0;
    // The cache of a volume in a bucket, which must outlive this. Without one, linked blobs get a
    // cache of their own, where nothing takes them for stored ones.
    BlobCache* shared_cache = nullptr;
  };
  struct Parts {
    BlobCache* cache = nullptr;
    LinkFetcher* fetcher = nullptr;
  };

  Links(Scheduler& scheduler, Options options);

  // Once no connection is served any more. Stop a shared cache's index after this, and only then
  // destroy it.
  void Stop();

  absl::StatusOr<Parts> Open();

  // Of its own cache.
  uint64_t CachedBytes();
  uint64_t Requests();
  const Histogram& request_times() const { return request_times_; }
  size_t limit_bytes() const { return options_.cache_bytes; }

 private:
  absl::Status OpenOwnCache() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Scheduler& scheduler_;
  const Options options_;
  const std::string folder_;
  Histogram request_times_;
  Mutex mutex_;
  std::unique_ptr<Segments> segments_ ABSL_GUARDED_BY(mutex_);
  std::unique_ptr<BlobIndex> index_ ABSL_GUARDED_BY(mutex_);
  std::optional<BlobCache> own_cache_ ABSL_GUARDED_BY(mutex_);
  std::optional<LinkFetcher> fetcher_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_CACHE_LINKS_H_
