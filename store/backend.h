#ifndef KESTRELFS_STORE_BACKEND_H_
#define KESTRELFS_STORE_BACKEND_H_

#include <atomic>
#include <string>

#include "common/rpc/blob_protocol.h"
#include "common/rpc/server_resources.h"
#include "store/blob_index.h"
#include "store/damaged_blobs.h"
#include "store/segments.h"

namespace kestrelfs::store {

class Cache;

// What a data node's connections share.
struct Backend {
  absl::StatusOr<rpc::StoreUsage> Usage();
  void Report(MetricsReport& report);

  rpc::ServerResources& resources;
  const uint64_t volume;
  const uint32_t id;
  Segments& segments;
  BlobIndex& index;
  const std::string seal_file;  // It exists once the data node is sealed.
  std::atomic<bool> sealed = false;
  DamagedBlobs damaged;
  std::atomic<size_t> connections = 0;
  Cache* cache = nullptr;  // Null unless the blobs are in a bucket.
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BACKEND_H_
