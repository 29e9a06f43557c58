#include "coord/service.h"

#include "common/base/strings.h"
#include "common/base/version.h"
#include "common/rules/catalog.h"
#include "common/rules/formats.h"
#include "common/rules/links.h"
#include "coord/ops/admin.h"
#include "coord/ops/migrate.h"
#include "coord/ops/ops.h"
#include "coord/ops/tokens.h"
#include "coord/ops/upgrade.h"

namespace kestrelfs::coord {

namespace {

constexpr std::chrono::milliseconds kHeartbeatInterval{500};

absl::Status RunTransaction(Journal& journal, Transaction& txn, absl::Status (*run)(Transaction&)) {
  const v1::Op& op = txn.op();
  auto replay = [&]() -> absl::StatusOr<bool> {
    return op.has_id() ? journal.Replay(op.id(), txn.result()) : false;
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

absl::Status CoordinatorService::Start(Duration balance_interval, Duration settle_time,
                                       ops::BackupAgent agent,
                                       ops::BalancePlannerFactory planners) {
  if (registry_ != nullptr) {
    const absl::StatusOr<v1::Settings> settings = registry_->ReadSettings();
    if (!settings.ok()) return Error(kv::kNotServing, FromAbsl(settings.status().message()));
    roster_.emplace(maps_, scheduler_, *registry_);
    stores_.emplace(maps_, mnodes_, barrier_, scheduler_, resources_.authority.credentials(),
                    std::chrono::milliseconds(settings->rebuild_delay_ms()));
    if (settle_time > Duration::zero())
      spreader_.emplace(maps_, mnodes_, scheduler_, *registry_, settle_time);
  }
  // Taken before any request can arrive, so that all of them queue behind the recovery.
  std::shared_ptr<LockTable::Ticket> ticket = barrier_.Raise();
  workers_.Run([this, ticket = std::move(ticket)] { Recover(); });
  balancer_.emplace(maps_, mnodes_, scheduler_, migrator_, balance_interval);
  if (planners) {
    auto_balancer_.emplace(
        ops::AutoBalancer::Parts{scheduler_, *journal_, maps_, mnodes_, migrator_, *balancer_},
        std::move(planners));
    KFS_RETURN_IF_ERROR(auto_balancer_->Start());
  }
  if (agent) backups_.emplace(maps_, mnodes_, scheduler_, std::move(agent));
  metrics_.emplace(resources_.metrics, [this](MetricsReport& report) { Report(report); });
  heartbeat_.emplace(scheduler_, kHeartbeatInterval, [this](const StopSignal&) { KeepUp(); });
  timetable_.emplace(scheduler_, kHeartbeatInterval / 2, [this](const StopSignal&) {
    if (recovered_.notified()) catalog_.RunSchedules();
  });
  return absl::OkStatus();
}

v1::Op CoordinatorService::ActiveTransactionsOp() const {
  v1::Op op;
  *op.mutable_fence() = journal_->ActiveTransactions();
  return op;
}

void CoordinatorService::Recover() {
  while (maps_.view() == nullptr) {
    if (!stop_.Sleep(std::chrono::milliseconds(20))) return;
  }
  absl::Status status = mnodes_.SendUntilDone(mnodes_.ToEveryGroup(maps_.PushMapOp())).status();
  for (const auto& [transaction, decision] : journal_->unfinished()) {
    if (status.ok()) status = ApplyDecision(maps_, mnodes_, *journal_, transaction, decision);
  }
  if (status.ok())
    status = mnodes_.SendUntilDone(mnodes_.ToEveryGroup(ActiveTransactionsOp())).status();
  if (!status.ok()) return;
  migrator_.Resume();
  recovered_.Notify();
}

void CoordinatorService::KeepUp() {
  const rpc::ViewPtr view = maps_.view();
  if (view == nullptr) return;
  mnodes_.Probe();
  const v1::Op alive = ActiveTransactionsOp();
  for (uint32_t group = 0; group < view->groups(); ++group) {
    rpc::Channel& mnode = view->mnode(group);
    if (mnode.map_version() < view->map().version())
      mnode.Notify(maps_.PushMapOp(), scheduler_.Now() + 4 * kHeartbeatInterval);
    mnode.Notify(alive, scheduler_.Now() + 4 * kHeartbeatInterval);
  }
  // What this cannot drop now, it drops on a later round.
  journal_->Tidy().IgnoreError();
}

void CoordinatorService::Report(MetricsReport& report) {
  const rpc::ViewPtr view = maps_.view();
  if (view == nullptr || !recovered_.notified())
    report.health.Update(Error(EBUSY, "the coordinator is waiting for the other servers"));
  if (view == nullptr) return;
  const v1::ClusterMap& map = view->map();
  report.Gauge("coordinator_transactions", "Changes across MNodes that are in progress", {},
               journal_->ActiveTransactions().active_size());
  report.Gauge("coordinator_migrating", "1 while files are being moved", {},
               map.has_migration() ? 1 : 0);
  report.Gauge("coordinator_exceptions", "Names in the exception table", {}, map.exceptions_size());
  report.Gauge("coordinator_snapshots", "Named snapshots", {}, map.catalog().snapshots_size());
  report.Gauge("coordinator_failing_schedules", "Those whose last try has failed", {},
               catalog_.CountFailing());
  report.Gauge("coordinator_stores_down", "Data nodes that do not answer", {},
               std::ranges::count_if(map.stores(), [](const auto& store) {
                 return store.state() != v1::ClusterMap::Store::UP;
               }));
  if (backups_) backups_->Report(map, report);
  if (auto_balancer_) auto_balancer_->Report(report);
  report.Gauge("coordinator_format", "The newest that the servers may use", {},
               std::max(map.format(), 1U));
  report.Gauge("coordinator_spreading", "1 while copies move to even out the data nodes", {},
               map.spread().flows().empty() ? 0 : 1);
  report.Gauge("coordinator_free_bytes", "On its disk", {}, journal_->Room().free);
}

uint64_t CoordinatorService::MapVersion() const {
  const rpc::ViewPtr view = maps_.view();
  return view == nullptr ? 0 : view->map().version();
}

void CoordinatorService::Handle(const std::shared_ptr<const rpc::Incoming>& incoming) {
  const rpc::ViewPtr view = maps_.view();
  for (const v1::Op* const next : incoming->ops) {
    const v1::Op& op = *next;
    v1::Result result;
    if (view == nullptr) {
      const absl::Status trouble = roster_ ? roster_->trouble() : absl::OkStatus();
      result = replication::FailureOf(
          Error(kv::kNotServing, Cat("the cluster has not formed: ", trouble.message())));
    } else if (op.has_get_map()) {
      if (rpc::Wants(op.get_map(), view->map())) rules::GiveMapToClient(view->map(), result);
    } else if (op.has_stats()) {
      result.mutable_stats()->set_map_version(view->map().version());
      result.mutable_stats()->set_release(std::string(kVersion));
      result.mutable_stats()->set_time_ns(scheduler_.WallNanos());
      if (auto_balancer_) *result.mutable_auto_balance() = auto_balancer_->Status(!op.restricted());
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
  Transaction txn(transaction_parts_, op, deadline, result);
  absl::Status status = Dispatch(txn, deadline);
  // An answer that no commit stands behind rests on cached directories, which a successor outdates.
  if (registry_ != nullptr && !txn.committed() && !kv::IsUnavailable(status)) {
    if (const absl::Status serving = journal_->CheckServing(); !serving.ok()) status = serving;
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
  if (op.has_recall()) return journal_->Recall(op.id(), txn.result());
  const auto run = op.has_rename()     ? ops::Rename
                   : op.has_rmdir()    ? ops::Rmdir
                   : op.has_set_attr() ? ops::SetAttr
                   : op.has_link()     ? ops::Link
                   : op.has_unlink()   ? ops::Unlink
                                       : nullptr;
  if (run != nullptr)
    return op.has_credentials() ? RunTransaction(*journal_, txn, run)
                                : Error(EINVAL, "the operation needs credentials");
  absl::Status status = Administer(op, deadline, txn.result());
  return ErrorNumber(status) == EBUSY ? txn.Retry(status) : status;
}

absl::Status CoordinatorService::Administer(const v1::Op& op, Instant deadline,
                                            v1::Result& result) {
  if (const v1::Claims& claims = op.token().create();
      claims.calls_per_second() != 0 || claims.bytes_per_second() != 0)
    KFS_RETURN_IF_ERROR(rules::CheckPastFirstFormat(maps_.view()->map(), "tokens with limits"));
  if (op.has_token())
    return ops::ManageTokens(maps_, mnodes_, resources_.authority, scheduler_, op.token(), deadline,
                             result);
  if (op.has_quota()) return quotas_.Run(op.quota(), deadline, result);
  if (op.has_catalog()) return catalog_.Run(op, deadline, result);
  if (op.has_snapshot()) return upkeep_.TakeSnapshot(op.snapshot(), deadline, result);
  if (op.has_sweep()) return upkeep_.RaiseSweepFloor(op.sweep().floor(), deadline);
  if (op.has_restore()) return upkeep_.Restore(op.restore(), deadline);
  if (op.has_link_prefix()) {
    return maps_.Update([&](v1::ClusterMap& map) {
      KFS_RETURN_IF_ERROR(rules::CheckPastFirstFormat(map, "linked files"));
      return rules::AddLinkedPrefix(op.link_prefix().url(), map);
    });
  }
  if (op.has_invalidate()) return upkeep_.ForgetDirectories(op.invalidate(), deadline);
  if (op.has_set_exception())
    return ops::ChangeException(migrator_, scheduler_, op.set_exception().exception(), deadline);
  if (op.has_migrate()) return ops::Migrate(migrator_, scheduler_, op.migrate(), deadline);
  if (op.has_resize()) return resizer_.Resize(op.resize().groups(), deadline);
  if (op.has_upgrade())
    return ops::Upgrade(maps_, mnodes_, {*connector_, resources_.authority.credentials()},
                        registry_, op.upgrade().format(), deadline);
  if (op.has_configure()) return ops::Configure(maps_, op.configure());
  if (op.has_auto_balance() && auto_balancer_) return auto_balancer_->Choose(op.auto_balance());
  if (op.has_drain()) return ops::Drain(maps_, op.drain().store());
  if (!op.has_rebalance()) return Error(ENOSYS, "the coordinator does not offer this operation");
  if (!balancer_) return Error(EBUSY, "the coordinator is starting");
  KFS_ASSIGN_OR_RETURN(*result.mutable_plan(), balancer_->Rebalance(op.rebalance(), deadline));
  return absl::OkStatus();
}

}  // namespace kestrelfs::coord
