// The coordinator's part in fsck, gc, backup and restore. EBUSY means that an operation may be sent
// again.
#ifndef KESTRELFS_COORD_OPS_UPKEEP_H_
#define KESTRELFS_COORD_OPS_UPKEEP_H_

#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"
#include "coord/txn/barrier.h"
#include "coord/txn/known_directories.h"

namespace kestrelfs::coord::ops {

// The CoordinatorService owns it. It has no state, and its workers call it.
class Upkeep {
 public:
  Upkeep(MapStore& maps, MNodeClient& mnodes, Barrier& barrier, KnownDirectories& directories,
         const Clock& clock)
      : maps_(maps), mnodes_(mnodes), barrier_(barrier), directories_(directories), clock_(clock) {}

  absl::Status TakeSnapshot(const v1::SnapshotOp& op, Instant deadline, v1::Result& result);
  absl::Status RaiseSweepFloor(uint32_t floor, Instant deadline);
  absl::Status Restore(const v1::RestoreOp& op, Instant deadline);

  // For directories whose records were changed directly.
  absl::Status ForgetDirectories(const v1::InvalidateOp& op, Instant deadline);

 private:
  MapStore& maps_;
  MNodeClient& mnodes_;
  Barrier& barrier_;
  KnownDirectories& directories_;
  const Clock& clock_;
};

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_UPKEEP_H_
