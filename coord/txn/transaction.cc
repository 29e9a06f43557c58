#include "coord/txn/transaction.h"

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/records.h"
#include "common/rules/screen.h"
#include "coord/state/pin_hints.h"

namespace kestrelfs::coord {

Transaction::Transaction(const Parts& parts, const v1::Op& op, Instant deadline, v1::Result& result)
    : parts_(parts),
      op_(op),
      caller_(rules::CallerOf(op)),
      deadline_(deadline),
      result_(result),
      locker_(parts.locks, parts.directories, parts.maps, parts.mnodes, parts.clock, deadline) {}

Transaction::~Transaction() {
  if (decision_) {
    // It has committed even if the coordinator stops now; the next one applies it.
    ApplyDecision(parts_.maps, parts_.mnodes, parts_.journal, number_, *decision_).IgnoreError();
    parts_.faults.Reach("coord.applied");
  }
  if (!may_abort_) return;
  std::vector<Addressed> unlocks;
  for (const auto& [group, step] : steps_) {
    if (step.changes().empty()) continue;
    v1::FinishOp& finish = *unlocks.emplace_back(Addressed{group, {}}).op.mutable_finish();
    finish.set_transaction(number_);
    for (const v1::FinishOp::Change& change : step.changes())
      *finish.add_changes()->mutable_key() = change.key();
  }
  parts_.mnodes.Send(std::move(unlocks),
                     deadline_);  // What this misses, the next FenceOp releases.
  parts_.journal.End(number_, /*decided=*/false);
}

absl::Status Transaction::Retry(const absl::Status& cause) {
  result_.set_advice(v1::Result::RETRY);
  return cause;
}

absl::Status Transaction::Check(const v1::Result& result) {
  return rpc::IsTransient(result) ? Retry(rpc::StatusOf(result)) : rpc::StatusOf(result);
}

PathLocker::Path Transaction::PathOfOp(Follow follow, Walked& walked) const {
  const bool takes_handle = op_.has_link() || op_.has_set_attr();
  return {op_.path(), follow, &walked, op_.has_base() ? &op_.base() : nullptr,
          takes_handle && op_.has_handle() ? &op_.handle() : nullptr};
}

absl::Status Transaction::CheckFound(const v1::Inode* inode) const {
  if (op_.has_handle() && (inode == nullptr || inode->id() != op_.handle().inode_id()))
    return Error(ESTALE, "the file was renamed or removed");
  return inode == nullptr ? Error(ENOENT) : absl::OkStatus();
}

void Transaction::AnswerWith(const v1::Inode& inode, KeyView key) {
  v1::Inode& brief = *result_.mutable_inode() = inode;
  brief.clear_content();
  rules::Abridge(brief);
  rules::SetKey(key, *result_.mutable_key());
  if (op_.restricted()) rules::AddGrants(parts_.authority, op_, result_);
}

absl::StatusOr<Node> Transaction::Peek(KeyView key) {
  if (parts_.maps.view()->IsMoving(key)) return Retry(BeingMoved());
  Addressed lookup{parts_.maps.view()->Owner(key), {}};
  rules::SetKey(key, *lookup.op.mutable_lookup()->mutable_key());
  const rpc::ResultPtr result = parts_.mnodes.Send({lookup}, deadline_).front();
  KFS_RETURN_IF_ERROR(Check(*result));
  return rules::NodeOf(result->inode());
}

absl::Status Transaction::LockPaths(std::span<const PathLocker::Path> paths) {
  const absl::Status status = locker_.Lock(paths, op_.route(), caller_, parts_.parent_locks);
  return locker_.failed_transiently() ? Retry(status) : status;
}

absl::StatusOr<std::vector<const v1::Inode*>> Transaction::Prepare(std::span<const KeyView> keys,
                                                                   const v1::SetAttrOp* preview) {
  const rpc::ViewPtr view = parts_.maps.view();
  if (std::ranges::any_of(keys, [&](KeyView key) { return view->IsMoving(key); }))
    return Retry(BeingMoved());
  if (number_ == 0) number_ = parts_.journal.Begin();
  may_abort_ = true;
  std::vector<Addressed> ops;
  for (const KeyView key : keys) {
    const uint32_t group = view->Owner(key);
    v1::Op& op = ops.emplace_back(Addressed{group, {}}).op;
    *op.mutable_credentials() = op_.credentials();
    v1::PrepareOp& prepare = *op.mutable_prepare();
    prepare.set_transaction(number_);
    rules::SetKey(key, *prepare.mutable_key());
    if (preview != nullptr) *prepare.mutable_preview() = *preview;
    *steps_[group].add_changes()->mutable_key() = prepare.key();
  }
  parts_.faults.Reach("coord.locked");
  const std::vector<rpc::ResultPtr> results = parts_.mnodes.Send(std::move(ops), deadline_);
  prepared_.insert(prepared_.end(), results.begin(), results.end());
  parts_.faults.Reach("coord.prepared");
  std::vector<const v1::Inode*> inodes;
  for (const rpc::ResultPtr& result : results) {
    KFS_RETURN_IF_ERROR(Check(*result));
    inodes.push_back(result->has_inode() ? &result->inode() : nullptr);
  }
  return inodes;
}

absl::Status Transaction::Invalidate(std::span<const KeyView> keys, uint64_t doomed) {
  if (doomed != 0 && parts_.maps.view()->IsMovingUnder(doomed)) return Retry(BeingMoved());
  if (const absl::Status all = parts_.mnodes.CheckAllAnswer(); !all.ok()) return Retry(all);
  v1::Op op;
  op.mutable_invalidate()->set_directory(doomed_ = doomed);
  for (const KeyView key : keys) {
    rules::SetKey(key, *op.mutable_invalidate()->add_keys());
    parts_.directories.Erase(key);
  }
  const std::vector<rpc::ResultPtr> results =
      parts_.mnodes.Send(parts_.mnodes.ToEveryGroup(op), deadline_);
  parts_.faults.Reach("coord.invalidated");
  for (uint32_t group = 0; group < results.size(); ++group) {
    KFS_RETURN_IF_ERROR(Check(*results[group]));
    if (results[group]->has_delta()) steps_[group].set_removed_directory(doomed);
  }
  return absl::OkStatus();
}

absl::Status Transaction::CheckQuota(uint32_t from, uint32_t to, const v1::Usage& need) {
  absl::StatusOr<Quotas::Turn> turn = parts_.quotas.CheckMove(from, to, need, deadline_);
  if (!turn.ok()) return ErrorNumber(turn.status()) == EBUSY ? Retry(turn.status()) : turn.status();
  quota_turn_ = *std::move(turn);
  return absl::OkStatus();
}

v1::FinishOp::Change& Transaction::ChangeAt(KeyView key) {
  auto& changes = *steps_[parts_.maps.view()->Owner(key)].mutable_changes();
  const auto found = std::find_if(changes.begin(), changes.end(), [&](const auto& change) {
    return rules::ViewOf(change.key()) == key;
  });
  Require(found != changes.end(), "a change needs a prepared key");
  return *found;
}

absl::Status Transaction::Commit() {
  v1::Decision decision;
  for (const auto& [group, finish] : steps_) {
    v1::Decision::Step& step = *decision.add_steps();
    step.set_group(group);
    *step.mutable_finish() = finish;
    step.mutable_finish()->set_transaction(number_);
    step.mutable_finish()->set_time_ns(now_ns());
  }
  const absl::StatusOr<bool> decided = parts_.journal.Decide(number_, decision, op_, result_);
  if (!decided.ok() && ErrorNumber(decided.status()) == EIO) {
    // The decision may be on disk after all. Only a restart can tell, so the keys stay locked.
    may_abort_ = false;
    Log(Cat("restart the coordinator, which could not store a decision: ",
            decided.status().message()));
  }
  if (ErrorNumber(decided.status()) == kv::kCommitInDoubt) may_abort_ = false;
  if (!decided.ok() || !*decided) return decided.status();
  may_abort_ = false;
  parts_.faults.Reach("coord.decided");
  decision_ = std::move(decision);
  if (doomed_ != 0) UpdatePinHints(doomed_, nullptr);
  if (doomed_ != 0) parts_.quotas.Forget(doomed_).IgnoreError();  // One that stays limits nothing.
  return absl::OkStatus();
}

void Transaction::UpdatePinHints(uint64_t directory, const Walked* place) {
  // A wrong hint only costs clients a hop.
  if (committed()) coord::UpdatePinHints(parts_.maps, directory, place).IgnoreError();
}

absl::Status ApplyDecision(const MapStore& maps, MNodeClient& mnodes, Journal& journal,
                           uint64_t transaction, const v1::Decision& decision) {
  std::vector<Addressed> ops;
  for (const v1::Decision::Step& step : decision.steps()) {
    // A group leaves only after it has applied every decision.
    if (step.group() >= maps.view()->groups()) continue;
    *ops.emplace_back(Addressed{step.group(), {}}).op.mutable_finish() = step.finish();
  }
  KFS_RETURN_IF_ERROR(mnodes.SendUntilDone(std::move(ops)).status());
  journal.End(transaction, /*decided=*/true);
  return absl::OkStatus();
}

}  // namespace kestrelfs::coord
