#include "server/ops/ops.h"
#include "server/tables.h"

namespace kestrelfs::server::ops {

namespace {

absl::Status ApplyChange(Shard& shard, const v1::FinishOp::Change& change) {
  if (change.action_case() == v1::FinishOp::Change::ACTION_NOT_SET) return absl::OkStatus();
  const KeyView key = rpc::ViewOf(change.key());
  v1::Inode old;
  KFS_ASSIGN_OR_RETURN(const bool occupied, shard.Get(key, old));
  if (!change.has_put()) {
    if (!occupied) return Error(EIO, "a locked entry is missing");
    return change.has_rename_to() ? shard.RenameAway(key, old, change.rename_to())
                                  : shard.Unlink(key, old);
  }
  v1::Inode inode = change.put();
  if (occupied && old.id() == inode.id()) return shard.Update(key, old.size(), inode);
  if (occupied) KFS_RETURN_IF_ERROR(shard.Unlink(key, old));
  return shard.Insert(key, inode);
}

}  // namespace

absl::Status Finish(OpContext& context) {
  const v1::FinishOp& finish = context.op().finish();
  Shard& shard = context.shard();
  for (const v1::FinishOp::Change& change : finish.changes()) {
    const KeyView key = rpc::ViewOf(change.key());
    // A key is locked once for a transaction, so a repeat finds the lock gone.
    KFS_ASSIGN_OR_RETURN(const uint64_t holder, shard.LockHolder(key));
    if (holder == 0 || holder != finish.transaction()) continue;
    KFS_RETURN_IF_ERROR(ApplyChange(shard, change));
    shard.Unlock(key);
    context.run().effects.locks_released = true;
  }
  if (finish.removed_directory() != 0)
    shard.txn().Delete(kDeltas, EncodeU64(finish.removed_directory()));
  context.run().node.faults.Reach("mnode.finishing");
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
