#ifndef KESTRELFS_COORD_PLACEMENT_STORE_WATCHER_H_
#define KESTRELFS_COORD_PLACEMENT_STORE_WATCHER_H_

#include <map>
#include <set>

#include "common/base/log.h"
#include "common/rpc/blob_client.h"
#include "coord/state/mnode_client.h"

namespace kestrelfs::coord {

// Keeps the data nodes' states in the cluster map true, starts repair rounds, and ends drains.
class StoreWatcher {
 public:
  StoreWatcher(State& state, Duration rebuild_delay);

 private:
  struct Seen {
    Instant asked_first = Now();
    std::optional<Instant> heard;
    uint64_t damage_stamp = 0;
    bool sealed = false;
  };

  absl::Status Look();
  // Returns whether some data node has found new damage.
  bool Ask(const v1::ClusterMap& map);
  bool Judge(v1::ClusterMap::Store& store);
  absl::Status AdvanceDrains();
  bool AllRepaired(const v1::ClusterMap& map);

  State& state_;
  const Duration rebuild_delay_;
  rpc::BlobClient blobs_{state_.resources.authority.credentials()};
  std::map<uint32_t, Seen> seen_;
  bool round_wanted_ = false;
  Instant last_damage_round_;
  FailureLog failures_;
  Periodic thread_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_STORE_WATCHER_H_
