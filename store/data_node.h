#ifndef KESTRELFS_STORE_DATA_NODE_H_
#define KESTRELFS_STORE_DATA_NODE_H_

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/address.h"
#include "common/base/fault_hook.h"
#include "common/base/limits.h"
#include "common/kv/database.h"
#include "common/rpc/server_resources.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::store {

// Keeps blobs, and serves them over the protocol of common/rpc/blob_protocol.h, on threads of its
// own until it is destroyed. Thread-safe.
class DataNode {
 public:
  struct Options {
    rpc::ServerResources* resources = nullptr;
    kv::Home home;
    uint32_t id = 0;
    Address listen;  // A numeric host.
    size_t segment_bytes = kDefaultSegmentBytes;
    FaultHook faults;
    size_t scrub_bytes_per_second = 0;  // 0 for no scrubbing.
    // If not empty, the URL of the bucket that has the blobs. The folder is then only a cache.
    std::string storage;
    size_t cache_bytes = kDefaultCacheBytes;
    bool alone = false;  // The volume has no other data node.
    Scheduler* scheduler = &SystemScheduler();
    // Further folders for segments, each on a disk of its own. With any, a new data node keeps only
    // its index at home.
    std::vector<std::string> disks;
  };

  // The resources and the scheduler must outlive the result. Its sockets are real ones, and their
  // timeouts go by the system's clock whatever the scheduler.
  static absl::StatusOr<std::unique_ptr<DataNode>> Start(const Options& options);
  virtual ~DataNode() = default;

  // With the port that was chosen.
  virtual std::string address() const = 0;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_DATA_NODE_H_
