// The operations that change the cluster. They are safe to repeat, and EBUSY means to try again.
#ifndef KESTRELFS_COORD_OPS_ADMIN_H_
#define KESTRELFS_COORD_OPS_ADMIN_H_

#include "common/replication/registry.h"
#include "coord/placement/migrator.h"

namespace kestrelfs::coord::ops {

// `registry` is null under `kestrelfs serve`.
absl::Status Resize(State& state, Migrator& migrator, replication::Registry* registry,
                    uint32_t groups, Instant deadline);

absl::Status Drain(State& state, uint32_t store);

// Makes a group of `map` number its inodes from a range that none has had.
absl::Status GiveNewIdRange(v1::ClusterMap& map, v1::ClusterMap::Group& group);

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_ADMIN_H_
