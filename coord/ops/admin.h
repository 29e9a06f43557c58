// The operations that change the cluster. They are safe to repeat, and EBUSY means to try again.
#ifndef KESTRELFS_COORD_OPS_ADMIN_H_
#define KESTRELFS_COORD_OPS_ADMIN_H_

#include "coord/state/map_store.h"

namespace kestrelfs::coord::ops {

absl::Status Drain(MapStore& maps, uint32_t store);

// Makes a group of `map` number its inodes from a range that none has had.
absl::Status GiveNewIdRange(v1::ClusterMap& map, v1::ClusterMap::Group& group);

absl::Status Configure(MapStore& maps, const v1::ConfigureOp& op);

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_ADMIN_H_
