#ifndef KESTRELFS_STORE_BACKEND_H_
#define KESTRELFS_STORE_BACKEND_H_

#include <atomic>
#include <cstdint>
#include <string>

#include "absl/status/statusor.h"
#include "common/base/time.h"
#include "common/rpc/blob_protocol.h"
#include "common/rpc/server_resources.h"
#include "store/blob_index.h"
#include "store/damaged_blobs.h"
#include "store/disks.h"
#include "store/segments.h"

namespace kestrelfs::store {

class Cache;
class Links;

// The parts of a data node that its connections use. The data node owns it, and hands it to
// Connection alone; the background parts each get just what they need. Thread-safe, once `cache`
// and `links` have been set, which is before the first connection.
struct Backend {
  absl::StatusOr<rpc::StoreUsage> Usage();
  void Report(MetricsReport& report);

  rpc::ServerResources& resources;
  const Clock& clock;
  const uint64_t volume;
  const uint32_t id;
  Segments& segments;
  BlobIndex& index;
  Disks& disks;
  const std::string seal_file;  // It exists once the data node is sealed.
  DamagedBlobs damaged;
  std::atomic<bool> sealed = false;
  std::atomic<size_t> connections = 0;
  std::atomic<size_t> windows = 0;
  Cache* cache = nullptr;  // Null unless the blobs are in a bucket.
  Links* links = nullptr;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BACKEND_H_
