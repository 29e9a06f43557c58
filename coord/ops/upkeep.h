// The coordinator's part in fsck, gc, backup and restore. EBUSY means that an operation may be sent
// again.
#ifndef KESTRELFS_COORD_OPS_UPKEEP_H_
#define KESTRELFS_COORD_OPS_UPKEEP_H_

#include "coord/state/mnode_client.h"

namespace kestrelfs::coord::ops {

absl::Status TakeSnapshot(State& state, const v1::SnapshotOp& op, Instant deadline,
                          v1::Result& result);
absl::Status RaiseSweepFloor(State& state, uint32_t floor, Instant deadline);
absl::Status Restore(State& state, const v1::RestoreOp& op, Instant deadline);

// For directories whose records were changed directly.
absl::Status ForgetDirectories(State& state, const v1::InvalidateOp& op, Instant deadline);

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_UPKEEP_H_
