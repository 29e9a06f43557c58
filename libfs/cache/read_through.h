#ifndef KESTRELFS_LIBFS_CACHE_READ_THROUGH_H_
#define KESTRELFS_LIBFS_CACHE_READ_THROUGH_H_

#include <cstdint>
#include <span>

#include "absl/functional/function_ref.h"
#include "common/rpc/blob_client.h"
#include "libfs/cache/node_cache.h"

namespace kestrelfs::libfs {

struct CacheTally {
  uint64_t hit_bytes = 0;
  uint64_t miss_bytes = 0;
};

// Does the gets from the cache, and has `load` fetch the rest, which the cache keeps if it has
// room. Sets the status of each job.
CacheTally ReadThrough(NodeCache& cache, uint64_t volume, std::span<rpc::BlobJob> jobs,
                       absl::FunctionRef<void(std::span<rpc::BlobJob>)> load);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_CACHE_READ_THROUGH_H_
