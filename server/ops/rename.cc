// The rename of a file, on the MNodes alone. server/exec/handovers.h has the protocol.
//
// This makes only the plain renames that succeed. It sends all others on to the coordinator, which
// has the rules for directories, hard links and quotas, and Linux's order of errors.

#include <sys/stat.h>

#include <memory>
#include <utility>

#include "common/kv/record.h"
#include "common/rules/catalog.h"
#include "common/rules/snapshot_ids.h"
#include "server/namespace/handover_records.h"
#include "server/namespace/repair_mark.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"
#include "server/stats/tracer.h"

namespace kestrelfs::server::ops {

namespace {

absl::Status NotPlain() { return absl::CancelledError(); }

absl::Status OrAskCoordinator(OpContext& context, const absl::Status& status) {
  if (status.ok() || context.task().need != Task::Need::kNothing) return status;
  return context.Advise(v1::Result::ASK_COORDINATOR,
                        Error(EREMOTE, "only the coordinator can make this rename"));
}

bool IsPlain(const v1::Inode& inode) { return !S_ISDIR(inode.mode()) && !inode.stub(); }

bool IsPlain(const OpContext& context, const Walked& end) {
  return end.last == Walked::Last::kName && !end.trailing_slash &&
         end.key.name.size() <= kMaxNameBytes && !IsWithinSnapshot(end.key.parent) &&
         !context.view().IsCatalogKey(end.key);
}

// Walks the new path, and checks all that does not depend on what is at its end.
absl::Status CheckEnds(OpContext& context, const v1::RenameOp& rename, const Walked& from,
                       const v1::Inode& moved, Walked& to) {
  KFS_RETURN_IF_ERROR(
      context.WalkTo(rename.new_path(), rename.has_new_base() ? &rename.new_base() : nullptr, to));
  if (!IsPlain(moved) || !IsPlain(context, from) || !IsPlain(context, to) || from.key == to.key ||
      moved.quota() != from.directory().quota || moved.quota() != to.directory().quota)
    return NotPlain();
  KFS_RETURN_IF_ERROR(CheckDelete(context.caller(), from.directory(), rules::NodeOf(moved),
                                  /*expect_directory=*/false));
  return CheckCreate(context.caller(), to.directory());
}

// `moved` has its content.
absl::Status TakeName(OpContext& context, const v1::RenameOp& rename, const Walked& to,
                      v1::Inode moved) {
  Shard& shard = context.shard();
  v1::Inode old;
  KFS_ASSIGN_OR_RETURN(const bool occupied, shard.Get(to.key, old));
  if (occupied) {
    if (rename.no_replace() || !IsPlain(old) || old.id() == moved.id()) return NotPlain();
    KFS_RETURN_IF_ERROR(CheckDelete(context.caller(), to.directory(), rules::NodeOf(old),
                                    /*expect_directory=*/false));
    KFS_RETURN_IF_ERROR(shard.Preserve(to.key, old));
    KFS_RETURN_IF_ERROR(shard.Unlink(to.key, old));
  }
  moved.clear_apart();
  moved.set_ctime_ns(shard.now_ns());
  moved.set_version(moved.version() + 1);
  if (NoteArrival(shard.txn(), context.view().map(), moved.content())) shard.NoteLackOfCopies();
  return shard.Insert(to.key, moved);
}

absl::Status BeginHandover(OpContext& context, KeyView from, KeyView to, uint32_t receiver) {
  Shard& shard = context.shard();
  KFS_ASSIGN_OR_RETURN(const uint64_t number, shard.NewInodeId());
  v1::Handover record;
  rules::SetKey(from, *record.mutable_from());
  rules::SetKey(to, *record.mutable_to());
  kv::PutRecord(shard.txn(), kHandovers, HandoverId{receiver, number}.Encode(), record);
  shard.Lock(from, kHandoverLock | number);

  const auto op = std::make_shared<v1::Op>(context.op());
  op->clear_group();
  op->clear_forwarding();
  v1::ArriveOp& arrive = *op->mutable_arrive();
  *arrive.mutable_rename() = context.op().rename();
  *arrive.mutable_from() = record.from();
  *arrive.mutable_to() = record.to();
  *arrive.mutable_inode() = context.inode();
  v1::RequestId& id = *arrive.mutable_handover();
  id.set_client(context.group() + 1);
  id.set_sequence(number);
  shard.txn().Scan(kHandovers, EncodeU64(receiver), [&](std::string_view key, std::string_view) {
    id.set_done_below(HandoverId::Decode(key).number);
    return false;
  });
  Task& task = context.task();
  task.arrival = op;
  task.owner = receiver;
  task.need = Task::Need::kHandover;
  return absl::OkStatus();
}

absl::Status TryRename(OpContext& context, const SilentReceivers& silent, Tracer& tracer) {
  const v1::ClusterMap& map = context.view().map();
  if (map.format() < rules::kHandoverFormat) return NotPlain();
  const v1::RenameOp& rename = context.op().rename();
  Shard& shard = context.shard();
  Target from;
  Walked to;
  KFS_RETURN_IF_ERROR(context.Locate(Follow::kNever, from));
  if (!from.exists) return NotPlain();
  v1::Inode& inode = context.inode();
  KFS_RETURN_IF_ERROR(CheckEnds(context, rename, from.walked, inode, to));
  if (S_ISREG(inode.mode())) KFS_RETURN_IF_ERROR(shard.LoadContent(inode));

  if (const uint32_t receiver = context.view().Owner(to.key); receiver != context.group()) {
    // These two count on no file being between MNodes, once those on their way have arrived.
    if (map.has_migration() || HasDrain(map) || silent[receiver]) return NotPlain();
    return BeginHandover(context, from.key(), to.key, receiver);
  }
  KFS_RETURN_IF_ERROR(context.Claim(to.key));
  v1::Key new_key;
  rules::SetKey(to.key, new_key);
  KFS_RETURN_IF_ERROR(shard.RenameAway(from.key(), inode, new_key));
  KFS_RETURN_IF_ERROR(TakeName(context, rename, to, inode));
  tracer.AddDeparture(from.key(), &new_key);
  context.result().Clear();
  return absl::OkStatus();
}

absl::Status TryArrive(OpContext& context) {
  const v1::Op& op = context.op();
  const v1::ArriveOp& arrive = op.arrive();
  if (v1::Result earlier; op.has_id()) {
    KFS_ASSIGN_OR_RETURN(const bool settled, context.run().receipts.Replay(op.id(), earlier));
    if (settled) return NotPlain();
  }
  // The rename happens now, so both paths must hold now.
  Walked from;
  Walked to;
  KFS_RETURN_IF_ERROR(context.CheckRoute());
  KFS_RETURN_IF_ERROR(context.WalkTo(op.path(), op.has_base() ? &op.base() : nullptr, from));
  KFS_RETURN_IF_ERROR(CheckEnds(context, arrive.rename(), from, arrive.inode(), to));
  KFS_ASSIGN_OR_RETURN(const uint64_t holder, context.shard().LockHolder(to.key));
  if (from.key != rules::ViewOf(arrive.from()) || to.key != rules::ViewOf(arrive.to()) ||
      context.view().Owner(to.key) != context.group() || context.view().IsMoving(to.key) ||
      holder != 0)
    return NotPlain();
  KFS_RETURN_IF_ERROR(context.shard().DisownContent(arrive.inode().id()));
  return TakeName(context, arrive.rename(), to, arrive.inode());
}

}  // namespace

absl::Status Rename(OpContext& context, SilentReceivers& silent, Tracer& tracer) {
  return OrAskCoordinator(context, TryRename(context, silent, tracer));
}

absl::Status Arrive(OpContext& context) {
  const v1::Op& op = context.op();
  const v1::RequestId& id = op.arrive().handover();
  kv::Receipts& arrivals = *context.run().arrivals;
  v1::Result& result = context.result();
  if (op.arrive().cancel()) return arrivals.Recall(id, result);
  if (!op.has_credentials()) return Error(EINVAL, "the operation needs credentials");
  KFS_ASSIGN_OR_RETURN(const bool decided, arrivals.Replay(id, result));
  if (decided) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(OrAskCoordinator(context, TryArrive(context)));
  if (v1::Result receipt; op.has_id()) context.run().receipts.Store(op.id(), receipt);
  result.add_changed_ns(context.shard().now_ns());
  arrivals.Store(id, result);
  return absl::OkStatus();
}

absl::Status EndHandover(Shard& shard, Tracer& tracer, HandoverId id,
                         std::optional<int64_t> arrived_ns) {
  v1::Handover record;
  KFS_ASSIGN_OR_RETURN(const bool found,
                       kv::GetRecord(shard.txn(), kHandovers, id.Encode(), record));
  if (!found) return absl::OkStatus();
  const KeyView key = rules::ViewOf(record.from());
  shard.txn().Delete(kHandovers, id.Encode());
  shard.Unlock(key);
  if (!arrived_ns) return absl::OkStatus();
  v1::Inode inode;
  KFS_ASSIGN_OR_RETURN(const bool present, shard.Get(key, inode));
  if (!present) return Error(EIO, "a locked entry is missing");
  shard.quotas().Begin();
  shard.StampWith(*arrived_ns);
  const absl::Status status = shard.RenameAway(key, inode, record.to());
  shard.StampWith(0);
  KFS_RETURN_IF_ERROR(status);
  shard.quotas().Settle(/*map=*/nullptr);
  tracer.AddDeparture(key, &record.to());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
