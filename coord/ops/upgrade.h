// Lets a cluster use a newer format.
//
// clang-format off
// Invariants:
//  - etcd has the format before the map does, and then no server of an earlier release starts.
//  - Every server has said that it knows the format, both before and after etcd got it.
// clang-format on

#ifndef KESTRELFS_COORD_OPS_UPGRADE_H_
#define KESTRELFS_COORD_OPS_UPGRADE_H_

#include <cstdint>

#include "common/replication/registry.h"
#include "common/rpc/census.h"
#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"

namespace kestrelfs::coord::ops {

// ENOSYS, with their names, while any server runs a release without the format. `registry` is null
// under `kestrelfs serve`.
absl::Status Upgrade(MapStore& maps, MNodeClient& mnodes, rpc::Census census,
                     replication::Registry* registry, uint32_t format, Instant deadline);

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_UPGRADE_H_
