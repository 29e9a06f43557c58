#include "coord/service.h"

#include "common/base/strings.h"
#include "coord/ops/admin.h"
#include "coord/ops/migrate.h"
#include "coord/ops/ops.h"
#include "coord/ops/tokens.h"
#include "coord/ops/upkeep.h"

namespace kestrelfs::coord {

namespace {

constexpr std::chrono::milliseconds kFenceInterval{500};

absl::Status RunTransaction(State& state, Transaction& txn, absl::Status (*run)(Transaction&)) {
  const v1::Op& op = txn.op();
  auto replay = [&]() -> absl::StatusOr<bool> {
    return op.has_id() ? state.journal->Replay(op.id(), txn.result()) : false;
  };
  KFS_ASSIGN_OR_RETURN(bool answered, replay());
  if (answered) return absl::OkStatus();
  absl::Status status = run(txn);
  // It may have failed because a duplicate, ahead of it in the queue, succeeded.
  if (!status.ok() && !kv::IsUnavailable(status)) {
    KFS_ASSIGN_OR_RETURN(answered, replay());
  }
  return answered ? absl::OkStatus() : status;
}

}  // namespace

absl::Status CoordinatorService::Load() {
  KFS_ASSIGN_OR_RETURN(const v1::ClusterMap map, state_.journal->LoadMap());
  state_.resources.authority.Adopt(map.revoked());
  return map.version() == 0 ? absl::OkStatus() : state_.cluster.Adopt(map);
}

absl::Status CoordinatorService::Start(Duration balance_interval) {
  if (registry_ != nullptr) {
    const absl::StatusOr<v1::Settings> settings = registry_->ReadSettings();
    if (!settings.ok()) return Error(kv::kNotServing, FromAbsl(settings.status().message()));
    roster_.emplace(state_, *registry_);
    stores_.emplace(state_, std::chrono::milliseconds(settings->rebuild_delay_ms()));
  }
  // Taken before any request can arrive, so that all of them queue behind the recovery.
  auto ticket = std::make_shared<LockTable::Ticket>(state_.locks, WholeNamespace());
  workers_.Run([this, ticket = std::move(ticket)] { Recover(); });
  balancer_.emplace(state_, migrator_, balance_interval);
  metrics_.emplace(state_.resources.metrics, [this](MetricsReport& report) { Report(report); });
  upkeep_.emplace(kFenceInterval, [this](const StopSignal&) { KeepUp(); });
  return absl::OkStatus();
}

bool CoordinatorService::AwaitRecovery(Duration patience) {
  return recovered_.wait_for(patience) == std::future_status::ready;
}

void CoordinatorService::Recover() {
  while (state_.cluster.view() == nullptr) {
    if (!state_.stop.Sleep(std::chrono::milliseconds(20))) return;
  }
  absl::Status status = state_.Insist(state_.ToEveryGroup(state_.PushMapOp())).status();
  for (const auto& [transaction, decision] : state_.journal->unfinished()) {
    if (status.ok()) status = ApplyDecision(state_, transaction, decision);
  }
  if (status.ok()) status = state_.Insist(state_.ToEveryGroup(state_.FenceOp())).status();
  if (!status.ok()) return;
  migrator_.Resume();
  recovery_.set_value();
}

void CoordinatorService::KeepUp() {
  const rpc::ViewPtr view = state_.cluster.view();
  if (view == nullptr) return;
  const v1::Op fence = state_.FenceOp();
  for (uint32_t group = 0; group < view->groups(); ++group) {
    rpc::Channel& mnode = view->mnode(group);
    if (mnode.map_version() < view->map().version())
      mnode.Notify(state_.PushMapOp(), Now() + 4 * kFenceInterval);
    mnode.Notify(fence, Now() + 4 * kFenceInterval);
  }
  // What this cannot drop now, it drops on a later round.
  state_.journal->Tidy().IgnoreError();
}

void CoordinatorService::Report(MetricsReport& report) {
  const rpc::ViewPtr view = state_.cluster.view();
  if (view == nullptr || !AwaitRecovery({}))
    report.health.Update(Error(EBUSY, "the coordinator is waiting for the other servers"));
  if (view == nullptr) return;
  const v1::ClusterMap& map = view->map();
  report.Gauge("coordinator_transactions", "Changes across MNodes that are in progress", {},
               state_.journal->Fence().active_size());
  report.Gauge("coordinator_migrating", "1 while files are being moved", {},
               map.has_migration() ? 1 : 0);
  report.Gauge("coordinator_exceptions", "Names in the exception table", {}, map.exceptions_size());
  report.Gauge("coordinator_stores_down", "Data nodes that do not answer", {},
               std::ranges::count_if(map.stores(), [](const auto& store) {
                 return store.state() != v1::ClusterMap::Store::UP;
               }));
  report.Gauge("coordinator_free_bytes", "On its disk", {}, state_.journal->Room().free);
}

uint64_t CoordinatorService::MapVersion() const {
  const rpc::ViewPtr view = state_.cluster.view();
  return view == nullptr ? 0 : view->map().version();
}

void CoordinatorService::Handle(const std::shared_ptr<const rpc::Incoming>& incoming) {
  const rpc::ViewPtr view = state_.cluster.view();
  for (const v1::Op* const next : incoming->ops) {
    const v1::Op& op = *next;
    v1::Result result;
    if (view == nullptr) {
      const absl::Status trouble = roster_ ? roster_->trouble() : absl::OkStatus();
      result = replication::FailureOf(
          Error(kv::kNotServing, Cat("the cluster has not formed: ", trouble.message())));
    } else if (op.has_get_map()) {
      if (rpc::Wants(op.get_map(), view->map())) *result.mutable_map() = view->map();
    } else if (op.has_stats()) {
      result.mutable_stats()->set_map_version(view->map().version());
    } else if (workers_.Run([this, incoming, &op] { Answer(*incoming, op); })) {
      continue;
    } else {
      result = rpc::Failure(Error(EBUSY, "too many changes are queued"), v1::Result::RETRY);
    }
    incoming->Answer(op, result);
  }
  incoming->stream->Flush();
}

void CoordinatorService::Answer(const rpc::Incoming& incoming, const v1::Op& op) {
  v1::Result result;
  const Instant deadline = rpc::DeadlineOf(op, incoming.received);
  Transaction txn(state_, op, deadline, result);
  absl::Status status = Dispatch(txn, deadline);
  // An answer that no commit stands behind rests on cached directories, which a successor outdates.
  if (registry_ != nullptr && !txn.committed() && !kv::IsUnavailable(status)) {
    if (const absl::Status serving = state_.journal->CheckServing(); !serving.ok())
      status = serving;
  }
  // Only an operation that has changed nothing, or is safe to repeat, ends this way.
  if (ErrorNumber(status) == ESHUTDOWN) result.set_advice(v1::Result::RETRY);
  if (!status.ok()) {
    v1::Result failure = replication::FailureOf(status, result.advice());
    if (result.has_usage()) *failure.mutable_usage() = result.usage();
    result = std::move(failure);
  }
  incoming.Answer(op, result);
  incoming.stream->Flush();
}

absl::Status CoordinatorService::Dispatch(Transaction& txn, Instant deadline) {
  const v1::Op& op = txn.op();
  if (op.has_recall()) return state_.journal->Recall(op.id(), txn.result());
  const auto run = op.has_rename()     ? ops::Rename
                   : op.has_rmdir()    ? ops::Rmdir
                   : op.has_set_attr() ? ops::SetAttr
                   : op.has_link()     ? ops::Link
                   : op.has_unlink()   ? ops::Unlink
                                       : nullptr;
  if (run != nullptr)
    return op.has_credentials() ? RunTransaction(state_, txn, run)
                                : Error(EINVAL, "the operation needs credentials");
  absl::Status status = Administer(op, deadline, txn.result());
  return ErrorNumber(status) == EBUSY ? txn.Retry(status) : status;
}

absl::Status CoordinatorService::Administer(const v1::Op& op, Instant deadline,
                                            v1::Result& result) {
  if (op.has_token()) return ops::ManageTokens(state_, op.token(), deadline, result);
  if (op.has_quota()) return state_.quotas.Run(op.quota(), deadline, result);
  if (op.has_snapshot()) return ops::TakeSnapshot(state_, op.snapshot(), deadline, result);
  if (op.has_sweep()) return ops::RaiseSweepFloor(state_, op.sweep().floor(), deadline);
  if (op.has_restore()) return ops::Restore(state_, op.restore(), deadline);
  if (op.has_invalidate()) return ops::ForgetDirectories(state_, op.invalidate(), deadline);
  if (op.has_set_exception())
    return ops::ChangeException(migrator_, op.set_exception().exception(), deadline);
  if (op.has_migrate()) return ops::Migrate(migrator_, op.migrate(), deadline);
  if (op.has_resize())
    return ops::Resize(state_, migrator_, registry_, op.resize().groups(), deadline);
  if (op.has_drain()) return ops::Drain(state_, op.drain().store());
  if (!op.has_rebalance()) return Error(ENOSYS, "the coordinator does not offer this operation");
  if (!balancer_) return Error(EBUSY, "the coordinator is starting");
  KFS_ASSIGN_OR_RETURN(*result.mutable_plan(), balancer_->Rebalance(op.rebalance(), deadline));
  return absl::OkStatus();
}

}  // namespace kestrelfs::coord
