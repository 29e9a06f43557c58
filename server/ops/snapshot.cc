#include <utility>

#include "server/namespace/snapshots.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Snapshot(OpContext& context, Snapshots& snapshots) {
  const v1::SnapshotOp& op = context.op().snapshot();
  if (op.id() == 0) return Error(EINVAL, "a snapshot needs an id");
  if (op.step() == v1::SnapshotOp::RENEW) return snapshots.Find(op.id()).status();
  if (op.step() == v1::SnapshotOp::FREEZE) {
    if (!std::exchange(context.task().paused, true)) KFS_RETURN_IF_ERROR(snapshots.Freeze(op.id()));
    KFS_RETURN_IF_ERROR(snapshots.CheckPaused(op.id()));
    return context.AwaitHandovers();
  }
  context.run().effects.thawed = true;
  if (op.step() == v1::SnapshotOp::TAKE)
    return snapshots.Take(op.id(), context.run().database, context.shard().txn());
  snapshots.Release(op.id());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
