#include "common/base/fault_hook.h"
#include "common/rules/records.h"
#include "server/namespace/repair_mark.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"
#include "server/stats/tracer.h"

namespace kestrelfs::server::ops {

namespace {

// Those who opened a file by this name before it had a stub must still find it.
absl::Status Remove(Shard& shard, KeyView key, v1::Inode& inode) {
  if (!inode.stub()) return shard.Unlink(key, inode);
  v1::Key home;
  rules::SetKey(HomeKey(inode.id()).view(), home);
  return shard.RenameAway(key, inode, home);
}

absl::Status ApplyChange(Shard& shard, const v1::FinishOp::Change& change) {
  if (change.action_case() == v1::FinishOp::Change::ACTION_NOT_SET) return absl::OkStatus();
  const KeyView key = rules::ViewOf(change.key());
  v1::Inode old;
  KFS_ASSIGN_OR_RETURN(const bool occupied, shard.Get(key, old));
  if (!change.has_put()) {
    if (!occupied) return Error(EIO, "a locked entry is missing");
    return change.has_rename_to() ? shard.RenameAway(key, old, change.rename_to())
                                  : Remove(shard, key, old);
  }
  v1::Inode inode = change.put();
  if (occupied && old.id() == inode.id()) {
    if (!inode.stub()) shard.Requota(inode, old.quota());
    if (!inode.stub()) return shard.Update(key, old.size(), inode);
    // The inode moves to its home, and its directory sees no change.
    KFS_RETURN_IF_ERROR(shard.Drop(key, old, Shard::Stamp::kKeepTimes));
    return shard.Insert(key, inode, Shard::Stamp::kKeepTimes);
  }
  if (occupied) KFS_RETURN_IF_ERROR(Remove(shard, key, old));
  if (!inode.stub()) KFS_RETURN_IF_ERROR(shard.DisownContent(inode.id()));
  return shard.Insert(key, inode);
}

}  // namespace

absl::Status Finish(OpContext& context, Tracer& tracer, const FaultHook& faults) {
  const v1::FinishOp& finish = context.op().finish();
  Shard& shard = context.shard();
  for (const v1::FinishOp::Change& change : finish.changes()) {
    const KeyView key = rules::ViewOf(change.key());
    // A key is locked once for a transaction, so a repeat finds the lock gone.
    KFS_ASSIGN_OR_RETURN(const uint64_t holder, shard.LockHolder(key));
    if (holder == 0 || holder != finish.transaction()) continue;
    shard.StampWith(finish.time_ns());
    const absl::Status applied = ApplyChange(shard, change);
    shard.StampWith(0);
    KFS_RETURN_IF_ERROR(applied);
    if (NoteArrival(shard.txn(), context.view().map(), change.put().content()))
      QueueForRepair(shard.txn(), key);
    if (change.has_rename_to() || change.remove())
      tracer.AddDeparture(key, change.has_rename_to() ? &change.rename_to() : nullptr);
    shard.Unlock(key);
  }
  if (finish.removed_directory() != 0)
    KFS_RETURN_IF_ERROR(shard.DropDelta(finish.removed_directory()));
  faults.Reach("mnode.finishing");
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
