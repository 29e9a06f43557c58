#include "kestrelfs/admin.h"

#include <algorithm>
#include <numeric>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/round.h"
#include "common/rules/catalog.h"
#include "common/rules/copies.h"
#include "common/rules/formats.h"
#include "common/rules/spread.h"
#include "libfs/namespace/batch.h"
#include "tools/admin/snapshot.h"
#include "tools/balance/epoch_policy.h"

namespace kestrelfs {

namespace {

// Status should tell of a dead server promptly, not wait for its return.
constexpr std::chrono::seconds kStatusPatience{5};

std::vector<ReplicaStatus> ReplicasOf(const v1::ClusterMap::Group& group,
                                      const std::string& primary) {
  std::vector<ReplicaStatus> replicas;
  for (const v1::ClusterMap::Replica& replica : group.replicas())
    replicas.push_back({replica.address(), replica.in_sync(), replica.learner()});
  if (replicas.empty()) replicas.push_back({primary, true});
  return replicas;
}

PlacementException ExceptionOf(const v1::Exception& exception) {
  const bool pinned = exception.kind() == v1::Exception::OVERRIDE;
  return {exception.name(), pinned ? std::optional(exception.group()) : std::nullopt,
          exception.automatic(), exception.by_policy()};
}

MNodeStatus StatusOfMNode(uint32_t group, const v1::ClusterMap::Group& place,
                          const v1::Result& result) {
  const v1::Stats& stats = result.stats();
  return {.group = group,
          .primary = place.primary(),
          .replicas = ReplicasOf(place, place.primary()),
          .health = rpc::StatusOf(result),
          .inodes = stats.inodes(),
          .ops = stats.ops(),
          .messages = stats.messages(),
          .forwarded = stats.forwarded(),
          .busy_seconds = stats.busy_seconds(),
          .mutations = stats.mutations(),
          .commits = stats.commits(),
          .directory_fetches = stats.directory_fetches(),
          .cached_directories = stats.cached_directories(),
          .locks = stats.locks(),
          .pending_reclaim = stats.pending_reclaim(),
          .used_bytes = stats.used_bytes(),
          .repaired = stats.repaired(),
          .file_bytes = stats.file_bytes(),
          .disk_full = stats.disk_full(),
          .follower_reads = stats.follower_reads(),
          .follower_batches = stats.follower_batches(),
          .snapshot_bytes = std::transform_reduce(
              stats.held_bytes().begin(), stats.held_bytes().end(), uint64_t{0}, std::plus(),
              [](const auto& held) { return held.second; })};
}

std::vector<StoreStatus> StatusOfStores(libfs::Transport& transport, const v1::ClusterMap& map) {
  const std::vector<absl::StatusOr<rpc::StoreUsage>> usages = transport.UsageOfStores(map);
  std::vector<StoreStatus> stores;
  for (const v1::ClusterMap::Store& store : map.stores()) {
    const rpc::StoreUsage usage = usages[stores.size()].value_or(rpc::StoreUsage());
    stores.push_back({store.id(), store.address(), usages[stores.size()].status(), usage.used_bytes,
                      usage.live_bytes, usage.free_bytes, usage.blobs, usage.damaged_blobs,
                      store.host(), store.state() == v1::ClusterMap::Store::LOST, store.draining(),
                      usage.cached_bytes, usage.cache_limit});
  }
  return stores;
}

void AddProcesses(libfs::Transport& transport, const v1::ClusterMap& map, ClusterStatus& status) {
  // A replica that hangs must not hold the status up.
  const Duration patience = std::min<Duration>(transport.timeout() / 2, std::chrono::seconds(1));
  for (const rpc::Respondent& server : transport.maps().NewCensus()->Take(
           map, status.coordinator, /*with_clients=*/false, patience)) {
    const std::string release = Printable(server.process.release());
    if (server.role != rpc::Respondent::Role::kStore) {
      for (ReplicaStatus& replica : server.role == rpc::Respondent::Role::kMNode
                                        ? status.mnodes[server.number].replicas
                                        : status.coordinators) {
        if (replica.address == server.address) replica.release = release;
      }
      continue;
    }
    StoreStatus& store = *std::ranges::find(status.stores, server.number, &StoreStatus::id);
    store.release = release;
    for (const v1::Process::Disk& disk : server.process.disks())
      store.disks.push_back({disk.path(), disk.failure(), disk.used_bytes(), disk.free_bytes()});
  }
}

BalanceDecision DecisionOf(const v1::BalanceDecision& decision) {
  BalanceDecision result{.time_ns = decision.time_ns(),
                         .reason = Printable(decision.reason()),
                         .failed = decision.failed(),
                         .gain_seconds = decision.gain_seconds(),
                         .cost_seconds = decision.cost_seconds()};
  for (const v1::BalanceMove& move : decision.moves()) {
    if (v1::BalanceMove::Kind_IsValid(move.kind()))
      result.steps.push_back({libfs::MoveOf(move), Printable(move.reason())});
  }
  return result;
}

// Nothing for a policy of a later release.
std::optional<AutoBalanceStatus> AutoBalanceOf(const v1::AutoBalanceStatus& status) {
  static_assert(static_cast<int>(BalancePolicy::kCount) == v1::AutoBalanceOp::COUNT &&
                static_cast<int>(BalancePolicy::kCost) == v1::AutoBalanceOp::COST &&
                static_cast<int>(BalancePolicy::kLearned) == v1::AutoBalanceOp::LEARNED);
  if (!v1::AutoBalanceOp::Policy_IsValid(status.policy())) return std::nullopt;
  AutoBalanceStatus result{.policy = static_cast<BalancePolicy>(status.policy()),
                           .epoch = std::chrono::milliseconds(status.epoch_ms()),
                           .moves = status.moves()};
  if (status.has_last_decision()) result.last_decision = DecisionOf(status.last_decision());
  if (status.has_last_move()) result.last_move = DecisionOf(status.last_move());
  return result;
}

absl::Status Configure(const libfs::Context& context, const v1::ConfigureOp& change) {
  v1::Op op;
  *op.mutable_configure() = change;
  return libfs::AskCoordinator(context, op).status();
}

absl::Status SendException(const libfs::Context& context, std::string_view name,
                           v1::Exception::Kind kind, uint32_t group) {
  return libfs::RunOne(context, [&](libfs::Batch& batch) {
    v1::Exception& exception =
        *batch.AddForCoordinator().mutable_set_exception()->mutable_exception();
    exception.set_name(libfs::Bounded(name));
    exception.set_kind(kind);
    exception.set_group(group);
  });
}

}  // namespace

absl::StatusOr<ClusterStatus> Admin::Status() const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  libfs::Transport& transport = session->transport();
  const Duration patience = std::min<Duration>(transport.timeout(), kStatusPatience);
  KFS_RETURN_IF_ERROR(transport.maps().Fetch(Now() + patience));
  // The first answer may have been a standby's.
  const rpc::ViewPtr first = transport.known_view();
  v1::Op check;
  check.mutable_stats();
  rpc::Channel& coordinator = transport.maps().Coordinator(*first);
  const rpc::ResultPtr answer = rpc::Call(coordinator, check, Now() + patience);
  const absl::Status coordinator_health = rpc::StatusOf(*answer);
  if (coordinator.map_version() > first->map().version())
    transport.maps().FetchFrom(coordinator, Now() + patience).IgnoreError();
  const rpc::ViewPtr view = transport.known_view();
  const v1::ClusterMap& map = view->map();

  rpc::Round round;
  for (uint32_t group = 0; group < view->groups(); ++group) round.Add(view->mnode(group), check);
  const std::vector<rpc::ResultPtr> results = round.Run(Now() + patience);

  ClusterStatus status{.map_version = map.version(),
                       .replicas = std::max(map.replicas(), 1U),
                       .copies = std::max(map.copies(), 1U),
                       .coordinator = coordinator.address(),
                       .coordinators = ReplicasOf(map.coordinator(), coordinator.address()),
                       .coordinator_health = coordinator_health,
                       .stores = StatusOfStores(transport, view->map())};
  for (uint32_t group = 0; group < view->groups(); ++group) {
    status.mnodes.push_back(
        StatusOfMNode(group, map.groups(static_cast<int>(group)), *results[group]));
  }
  for (const v1::Exception& exception : map.exceptions())
    status.exceptions.push_back(ExceptionOf(exception));
  for (const v1::Pin& pin : map.pins())
    status.pins.push_back({pin.path(), pin.group(), pin.by_policy()});
  status.storage = map.storage();
  status.restoring = map.restoring() != 0;
  status.upgradable = map.format() < rules::kNewestFormat;
  status.spreading = !map.spread().flows().empty() || (map.spread().wanted() && !status.upgradable);
  status.spread_bytes_per_second = rules::SpreadRate(map.spread());
  if (const v1::MetadataBackups& plan = map.metadata_backups(); plan.every_seconds() != 0) {
    status.backup_period = std::chrono::seconds(plan.every_seconds());
    if (plan.last_ns() != 0) status.last_backup_ns = plan.last_ns();
  }
  if (coordinator_health.ok()) status.auto_balance = AutoBalanceOf(answer->auto_balance());
  AddProcesses(transport, map, status);
  if (map.has_migration()) status.migration = {map.migration().groups(), map.migration().swept()};
  return status;
}

absl::Status Admin::SetException(const PlacementException& exception) const {
  return SendException(*context_, exception.name,
                       exception.group ? v1::Exception::OVERRIDE : v1::Exception::PATH_WALK,
                       exception.group.value_or(0));
}

absl::Status Admin::RemoveException(std::string_view name) const {
  return SendException(*context_, name, v1::Exception::KIND_UNSPECIFIED, 0);
}

absl::Status Admin::StartResize(uint32_t groups) const {
  return libfs::RunOne(*context_, [&](libfs::Batch& batch) {
    batch.AddForCoordinator().mutable_resize()->set_groups(groups);
  });
}

absl::Status Admin::Upgrade() const {
  libfs::Batch batch(*context_);
  batch.AddForCoordinator().mutable_upgrade()->set_format(rules::kNewestFormat);
  batch.Run();
  return rpc::StatusOf(*batch.result(0));
}

absl::Status Admin::StartSpread(std::optional<uint64_t> bytes_per_second) const {
  v1::ConfigureOp change;
  change.set_spread(true);
  if (bytes_per_second) change.set_spread_bytes_per_second(*bytes_per_second);
  return Configure(*context_, change);
}

absl::Status Admin::ScheduleBackups(std::chrono::seconds period) const {
  v1::ConfigureOp change;
  change.set_backup_every_seconds(period.count());
  return Configure(*context_, change);
}

absl::Status Admin::SetAutoBalance(const AutoBalanceOptions& options) const {
  if (options.model.size() > kMaxStoredModelBytes)
    return Error(EFBIG,
                 Cat("a cluster stores a model of up to ", HumanBytes(kMaxStoredModelBytes)));
  v1::Op op;
  v1::AutoBalanceOp& choice = *op.mutable_auto_balance();
  choice.set_policy(static_cast<v1::AutoBalanceOp::Policy>(options.policy));
  if (options.policy != BalancePolicy::kOff)
    choice.set_epoch_ms(
        static_cast<uint32_t>(std::clamp<int64_t>(options.epoch.count(), 0, UINT32_MAX)));
  choice.set_model(options.model);
  return libfs::AskCoordinator(*context_, op).status();
}

absl::Status Admin::StartDrain(uint32_t store) const {
  libfs::Batch batch(*context_);
  batch.AddForCoordinator().mutable_drain()->set_store(store);
  batch.Run();
  return rpc::StatusOf(*batch.result(0));
}

absl::StatusOr<BalanceReport> Admin::StartRebalance(const BalanceOptions& options) const {
  libfs::Batch batch(*context_);
  v1::RebalanceOp& op = *batch.AddForCoordinator().mutable_rebalance();
  if (options.epsilon) op.set_epsilon(*options.epsilon);
  op.set_dry_run(options.dry_run);
  batch.Run();
  KFS_RETURN_IF_ERROR(batch.status(0));
  const v1::BalancePlan& plan = batch.result(0)->plan();
  BalanceReport report{plan.epsilon(),
                       {},
                       {plan.before().begin(), plan.before().end()},
                       {plan.after().begin(), plan.after().end()}};
  for (const v1::BalancePlan::Change& change : plan.changes()) {
    const bool removed = change.exception().kind() == v1::Exception::KIND_UNSPECIFIED;
    report.changes.push_back({ExceptionOf(change.exception()), removed, change.inodes()});
  }
  return report;
}

}  // namespace kestrelfs
