#include "server/namespace/snapshots.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Snapshot(OpContext& context, Snapshots& snapshots) {
  const v1::SnapshotOp& op = context.op().snapshot();
  if (op.id() == 0) return Error(EINVAL, "a snapshot needs an id");
  if (op.step() == v1::SnapshotOp::RENEW) return snapshots.Find(op.id()).status();
  if (op.step() == v1::SnapshotOp::FREEZE) return snapshots.Freeze(op.id());
  context.run().effects.locks_released = true;  // For the changes that have waited.
  if (op.step() == v1::SnapshotOp::TAKE) return snapshots.Take(op.id(), context.run().database);
  snapshots.Release(op.id());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
