#ifndef KESTRELFS_TOOLS_EMBEDDED_EMBEDDED_CLUSTER_H_
#define KESTRELFS_TOOLS_EMBEDDED_EMBEDDED_CLUSTER_H_

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/local_file.h"
#include "common/rpc/server/router.h"
#include "coord/coordinator.h"
#include "server/mnode.h"
#include "store/data_node.h"

namespace kestrelfs::embedded {

// Every role in one process, over real sockets, with all data under one folder. It owns the
// servers, which run on threads of their own until it is destroyed. The ServerResources must
// outlive it.
class EmbeddedCluster {
 public:
  static constexpr uint32_t kDefaultMNodes = 4;
  // Far enough that volumes on neighbouring ports do not take each other's.
  static constexpr uint16_t kPortOffset = 21;

  struct Options {
    std::string folder;
    // The coordinator's. The other roles take the ports from kPortOffset above it, on the same
    // host, or free ones if its own is 0.
    std::string listen = "127.0.0.1:7410";
    bool insecure = false;  // Allows an address beyond loopback without TLS.
    // Fixed when the volume is made. If given later, it must match.
    std::optional<uint32_t> mnodes;
    size_t replica_bytes = kDefaultReplicaBytes;
    size_t segment_bytes = kDefaultSegmentBytes;
    bool merging = true;
    bool prefix_cache = true;
    bool exclusive_parents = false;  // As the coordinator's.
    Duration reclaim_delay = kDefaultReclaimDelay;
    Duration balance_interval = kDefaultBalanceInterval;
    FaultHook faults;
    // The URL of a bucket for the data. As with `mnodes`, a volume keeps the one that it was made
    // with.
    std::string storage;
    size_t cache_bytes = kDefaultCacheBytes;
    bool statistics = true;
    std::string advertise;           // See Advertised.
    std::vector<std::string> disks;  // See store::DataNode.
    // Not 0 to make the volume with this id, out of its bucket.
    uint64_t recover = 0;
    // These two are as the coordinator's, and are given the address at which a client reaches that.
    std::function<absl::Status(const std::string&, bool, const StopSignal&)> backup_agent;
    std::function<absl::StatusOr<coord::Coordinator::BalancePlanner>(const std::string&,
                                                                     const v1::AutoBalanceOp&)>
        balance_planners;
  };

  // Makes the volume if the folder has none, and returns once it serves. EBUSY if another cluster
  // is using the folder. The volume's key is in the folder too, and is saved for the account.
  static absl::StatusOr<std::unique_ptr<EmbeddedCluster>> Start(rpc::ServerResources& resources,
                                                                const Options& options);

  // The bucket of the volume in a folder that is not being served, or an empty string.
  static absl::StatusOr<std::string> StorageOf(const std::string& folder);

  std::string address() const { return address_; }

  // Whether its metadata has yet to come back from the bucket.
  bool IsRecovering() const { return coordinator_->IsRecovering(); }

 private:
  explicit EmbeddedCluster(LocalFile lock) : lock_(std::move(lock)) {}

  absl::Status StartRoles(rpc::ServerResources& resources, const Options& options,
                          const Address& listen, bool fixed_ports, uint64_t volume, uint32_t mnodes,
                          bool may_create);

  const LocalFile lock_;
  std::string address_;
  // These stop in the reverse of this order, so the router's services outlive it.
  std::unique_ptr<store::DataNode> store_;
  std::vector<std::unique_ptr<server::MNode>> mnodes_;
  std::optional<rpc::Router> router_;
  std::unique_ptr<rpc::Server> shared_;
  std::unique_ptr<coord::Coordinator> coordinator_;
};

}  // namespace kestrelfs::embedded

#endif  // KESTRELFS_TOOLS_EMBEDDED_EMBEDDED_CLUSTER_H_
