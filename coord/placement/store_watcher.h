#ifndef KESTRELFS_COORD_PLACEMENT_STORE_WATCHER_H_
#define KESTRELFS_COORD_PLACEMENT_STORE_WATCHER_H_

#include <map>
#include <set>

#include "common/base/log.h"
#include "common/rpc/blob_client.h"
#include "common/rules/spread.h"
#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"
#include "coord/txn/barrier.h"

namespace kestrelfs::coord {

// Data nodes have no map, and so are told apart. Gives the first failure.
absl::Status TellStoresOfRevocations(rpc::BlobClient& client, const v1::ClusterMap& map,
                                     std::span<const uint32_t> stores);

// Keeps the data nodes' states in the cluster map true, starts repair rounds, ends drains, and
// starts and ends the rounds of Spread. The CoordinatorService owns it. All of it runs on a thread
// of its own.
class StoreWatcher {
 public:
  StoreWatcher(MapStore& maps, MNodeClient& mnodes, Barrier& barrier, Scheduler& scheduler,
               security::ChannelCredentialsPtr credentials, Duration rebuild_delay);

 private:
  struct Seen {
    Instant asked_first;
    std::optional<Instant> heard;
    uint64_t damage_stamp = 0;
    bool sealed = false;
    rules::StoreFill fill;
  };

  Seen& SeenOf(uint32_t store);
  absl::Status Look();
  // Returns whether some data node has found new damage.
  bool Ask(const v1::ClusterMap& map);
  bool Judge(v1::ClusterMap::Store& store, uint32_t format);
  absl::Status AdvanceDrains();
  absl::Status AdvanceSpread(const v1::ClusterMap& map);
  bool AllRepaired(const v1::ClusterMap& map);

  MapStore& maps_;
  MNodeClient& mnodes_;
  Barrier& barrier_;
  const Clock& clock_;
  const Duration rebuild_delay_;
  rpc::BlobClient blobs_;
  std::map<uint32_t, Seen> seen_;
  bool round_wanted_ = false;
  Instant last_damage_round_;
  Instant last_spread_ = clock_.Now();
  FailureLog failures_;
  Periodic thread_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_STORE_WATCHER_H_
