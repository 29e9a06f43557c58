#include "server/exec/op_runner.h"

#include "common/rules/op_kinds.h"
#include "common/rules/records.h"
#include "common/rules/screen.h"
#include "server/exec/observe.h"
#include "server/exec/replier.h"
#include "server/namespace/content_editor.h"
#include "server/namespace/snapshots.h"

namespace kestrelfs::server {

namespace {

// Memory may be so short that a read's first pages are gone again before its last has come.
constexpr int kMostColdRuns = 8;

// Refuses what would take more space than the disk or a quota has.
absl::Status Account(const Run& run, const OpSpec& spec, const v1::Op& op, v1::Result& result) {
  QuotaAccounts& quotas = run.shard.quotas();
  const bool by_user = spec.kind == OpSpec::Class::kFile && !op.set_attr().has_quota();
  if (by_user && !run.database.room().takes_metadata() &&
      (quotas.adds_inodes() || op.has_commit() || op.has_clone() ||
       op.write_file().content().ByteSizeLong() > 0 || op.set_attr().xattr().has_value())) {
    return Error(ENOSPC, "No space left on device: an MNode's disk is full");
  }
  // A recovery needs an empty volume.
  if (by_user && !op.has_repair() && run.replica.view()->map().restoring() != 0 &&
      run.replica.view()->map().metadata_backups().recover())
    return Error(EROFS, "Read-only file system: the volume is being recovered from its bucket");
  const std::optional<v1::QuotaNeed> need =
      quotas.Settle(by_user && !op.has_repair() ? &run.replica.view()->map() : nullptr);
  if (!need) return absl::OkStatus();
  *result.mutable_need() = *need;
  result.mutable_need()->set_group(run.group);
  result.set_advice(v1::Result::OBTAIN_QUOTA);
  return Error(EDQUOT);
}

// A receipt has no content. That is taken out for the moment, since it may be large to copy.
void StoreReceipt(kv::Receipts& receipts, const v1::RequestId& id, v1::Result& result) {
  if (!result.inode().has_content()) return receipts.Store(id, result);
  v1::Content* const content = result.mutable_inode()->unsafe_arena_release_content();
  receipts.Store(id, result);
  result.mutable_inode()->unsafe_arena_set_allocated_content(content);
}

// A task keeps its loan only while it waits here. Nothing else may take one that it has not used.
void SettleLoan(Shard& shard, bool succeeded, Task& task) {
  const bool taken = std::exchange(task.loan->taken, false);
  if (task.need == Task::Need::kWait || task.need == Task::Need::kDirectory) return;
  if (!taken || !succeeded) shard.Discard(BlobsOf(task.loan->inode.content()), /*since_ns=*/0);
  task.loan.reset();
}

}  // namespace

absl::Status OpRunner::RunOnce(const Run& run, const OpSpec& spec, Task& task,
                               v1::Result& result) const {
  const v1::Op& op = *task.op;
  const bool once = spec.writes && spec.kind == OpSpec::Class::kFile && op.has_id();
  if (once) {
    KFS_ASSIGN_OR_RETURN(const bool replayed, run.receipts.Replay(op.id(), result));
    if (replayed) return absl::OkStatus();
  }
  OpContext context(run, task, result);
  run.shard.quotas().Begin();
  const bool observed = spec.kind == OpSpec::Class::kFile && parts_.collector != nullptr;
  if (spec.writes && run.replica.view() != nullptr) run.shard.UseCatalog(context.view().catalog());
  const absl::Status status =
      observed ? RunObserved(spec, parts_, clock_, context, task) : spec.run(context, parts_);
  context.ShowAsInSnapshot();
  KFS_RETURN_IF_ERROR(status);
  KFS_RETURN_IF_ERROR(run.shard.txn().status());
  if (spec.writes) KFS_RETURN_IF_ERROR(Account(run, spec, op, result));
  // Before the receipt, which another kind of operation could ask for.
  if (op.restricted()) rules::AddGrants(authority_, op, result);
  if (result.has_inode()) {
    result.mutable_inode()->clear_apart();
    if (spec.kind == OpSpec::Class::kFile) rules::Abridge(*result.mutable_inode());
  }
  if (once && task.need != Task::Need::kHandover) StoreReceipt(run.receipts, op.id(), result);
  return absl::OkStatus();
}

void OpRunner::Execute(const Run& run, Task& task, v1::Result& result) const {
  const OpSpec spec = SpecOf(*task.op);
  task.need = Task::Need::kNothing;
  task.wanted_key.clear();
  absl::Status status;
  if (task.op->has_group() && task.op->group() != run.group) {
    result = rpc::Failure(Error(ESTALE, "another server now has this address"), v1::Result::RETRY);
  } else if ((spec.kind != OpSpec::Class::kHousekeeping && run.replica.view() == nullptr) ||
             (spec.writes && spec.kind == OpSpec::Class::kFile && parts_.snapshots->frozen())) {
    task.need = Task::Need::kWait;
  } else if (spec.kind == OpSpec::Class::kFile && !task.op->has_credentials()) {
    status = Error(EINVAL, "the operation needs credentials");
  } else if ((spec.kind == OpSpec::Class::kFile || task.op->has_lookup() ||
              task.op->has_get_delta()) &&
             !run.replica.view()->Serves(run.group)) {
    result = rpc::Failure(Error(EBUSY, "the MNode group has left the cluster"), v1::Result::RETRY);
  } else if (task.incoming->stream->Congested(*task.op)) {
    result = PileUpRefusal();
  } else if (spec.writes) {
    status = run.shard.txn().Atomically([&] { return RunOnce(run, spec, task, result); });
    if (!status.ok() && task.need == Task::Need::kHandover) task.need = Task::Need::kNothing;
  } else {
    auto read = [&] { status = RunOnce(run, spec, task, result); };
    if (!rules::IsPlainRead(*task.op) || task.cold_runs == kMostColdRuns) {
      read();
    } else if (!run.shard.txn().WithoutWaiting(task.asked_page, read)) {
      ++task.cold_runs;
      task.need = Task::Need::kPage;
    }
    if (!run.shard.txn().status().ok()) status = run.shard.txn().status();
  }
  if (task.loan != nullptr) SettleLoan(run.shard, status.ok(), task);
  if (status.ok() || task.need != Task::Need::kNothing) return;
  v1::Result failure = rpc::Failure(status, result.advice());
  if (result.advice() == v1::Result::FOLLOW_KEY) {
    *failure.mutable_key() = result.key();
    failure.mutable_inode()->set_id(result.inode().id());
    if (task.op->restricted()) rules::AddGrants(authority_, *task.op, failure);
  }
  if (result.has_need()) *failure.mutable_need() = result.need();
  result = failure;
}

}  // namespace kestrelfs::server
