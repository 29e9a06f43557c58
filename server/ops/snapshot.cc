#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Snapshot(OpContext& context) {
  const v1::SnapshotOp& op = context.op().snapshot();
  NodeState& node = context.run().node;
  if (op.id() == 0) return Error(EINVAL, "a snapshot needs an id");
  if (op.step() == v1::SnapshotOp::RENEW) return node.snapshots.Find(op.id()).status();
  if (op.step() == v1::SnapshotOp::FREEZE) return node.snapshots.Freeze(op.id());
  context.run().effects.locks_released = true;  // For the changes that have waited.
  if (op.step() == v1::SnapshotOp::TAKE) return node.snapshots.Take(op.id(), node.database);
  node.snapshots.Release(op.id());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
