#ifndef KESTRELFS_COORD_PLACEMENT_PRIMARY_SPREADER_H_
#define KESTRELFS_COORD_PLACEMENT_PRIMARY_SPREADER_H_

#include <optional>
#include <string>

#include "common/base/log.h"
#include "common/replication/registry.h"
#include "common/threads/periodic.h"
#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"

namespace kestrelfs::coord {

struct Handoff {
  uint32_t group = 0;
  std::string address;  // Of an in-sync replica.
};

// One that takes a primary to a host with at least two fewer, if there is any.
std::optional<Handoff> PlanHandoff(const v1::ClusterMap& map);

// Asks primaries to give way, one at a time, until the hosts have about as many each. It waits for
// all groups to be whole and settled, since a handoff pauses its group as a failover does. The
// CoordinatorService owns it. All of it runs on a thread of its own.
class PrimarySpreader {
 public:
  PrimarySpreader(const MapStore& maps, MNodeClient& mnodes, Scheduler& scheduler,
                  replication::Registry& registry, Duration settle_time);

 private:
  absl::Status Look();

  const MapStore& maps_;
  MNodeClient& mnodes_;
  const Clock& clock_;
  replication::Registry& registry_;
  const Duration settle_time_;
  std::string in_sync_;  // Their addresses, when it last looked.
  Instant next_handoff_;
  FailureLog failures_;
  Periodic thread_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_PRIMARY_SPREADER_H_
