#include "coord/ops/auto_balancer.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <numeric>
#include <string>
#include <string_view>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_format.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/formats.h"
#include "coord/ops/migrate.h"

namespace kestrelfs::coord::ops {

namespace {

constexpr std::string_view kBalanceChoiceKey = "balance_choice";
constexpr std::string_view kBalanceStateKey = "balance_state";

Duration EpochOf(const v1::AutoBalanceOp& choice) {
  return std::chrono::milliseconds(choice.epoch_ms());
}

std::string PolicyNameOf(const v1::AutoBalanceOp& choice) {
  return absl::AsciiStrToLower(v1::AutoBalanceOp::Policy_Name(choice.policy()));
}

absl::Status CheckChoice(const v1::AutoBalanceOp& choice) {
  if (!v1::AutoBalanceOp::Policy_IsValid(choice.policy()))
    return Error(EINVAL, "the coordinator knows no such policy");
  if (choice.policy() != v1::AutoBalanceOp::LEARNED && !choice.model().empty())
    return Error(EINVAL, "only the learned policy takes a model");
  if (choice.model().size() > kMaxStoredModelBytes)
    return Error(EFBIG,
                 Cat("a cluster stores a model of up to ", HumanBytes(kMaxStoredModelBytes)));
  if (choice.policy() != v1::AutoBalanceOp::OFF &&
      (EpochOf(choice) < kMinBalanceEpoch || EpochOf(choice) > kMaxBalanceEpoch))
    return Error(EINVAL, Cat("an epoch lasts from ", kMinBalanceEpoch.count(), " ms to ",
                             kMaxBalanceEpoch.count(), " s"));
  return absl::OkStatus();
}

v1::BalanceDecision NoMoveBecause(const std::string& reason) {
  v1::BalanceDecision decision;
  decision.set_reason(reason);
  return decision;
}

std::string DescribeBalanceMove(const v1::BalanceMove& move) {
  const std::string target = Quote(move.target());
  switch (move.kind()) {
    case v1::BalanceMove::PIN:
      return Cat("pins ", target, " to group ", move.group());
    case v1::BalanceMove::UNPIN:
      return Cat("unpins ", target);
    case v1::BalanceMove::OVERRIDE:
      return Cat("overrides ", target, " to group ", move.group());
    case v1::BalanceMove::PATH_WALK:
      return Cat("spreads ", target, " by path-walk");
    default:
      return Cat("returns ", target, " to its hash");
  }
}

double FullestPercent(const google::protobuf::RepeatedField<uint64_t>& inodes) {
  return 100 * static_cast<double>(*std::max_element(inodes.begin(), inodes.end())) /
         std::max(1.0, std::accumulate(inodes.begin(), inodes.end(), 0.0));
}

}  // namespace

AutoBalancer::AutoBalancer(const Parts& parts, BalancePlannerFactory factory)
    : parts_(parts),
      factory_(std::move(factory)),
      counter_(parts.maps, parts.mnodes, parts.scheduler, parts.migrator, Duration::zero()) {}

absl::Status AutoBalancer::Start() {
  // Balancing is not worth keeping a coordinator down for.
  auto load = [&](std::string_view key, kv::Message& record) {
    absl::Status status = parts_.journal.LoadRecord(key, record);
    if (status.ok() || kv::IsUnavailable(status)) return status;
    Log(Cat("automatic balancing does without its record ", key, ": ", status.message()));
    record.Clear();
    return absl::OkStatus();
  };
  v1::AutoBalanceOp stored;
  v1::BalanceState state;
  KFS_RETURN_IF_ERROR(load(kBalanceChoiceKey, stored));
  KFS_RETURN_IF_ERROR(load(kBalanceStateKey, state));
  Adopt(stored);
  running_ = choice();
  memory_ = state.memory();
  next_epoch_ = parts_.scheduler.Now() + EpochOf(stored);
  if (stored.policy() == v1::AutoBalanceOp::OFF) state.mutable_status()->clear_last_decision();
  {
    const MutexLock lock(mutex_);
    status_ = state.status();
  }
  thread_.emplace(parts_.scheduler, kMinBalanceEpoch / 5,
                  [this](const StopSignal& stop) { Tick(stop); });
  return absl::OkStatus();
}

AutoBalancer::Choice AutoBalancer::choice() {
  const MutexLock lock(mutex_);
  return choice_;
}

void AutoBalancer::Adopt(const v1::AutoBalanceOp& choice) {
  parts_.balancer.SetPaused(choice.policy() == v1::AutoBalanceOp::COUNT);
  const MutexLock lock(mutex_);
  choice_ = std::make_shared<const v1::AutoBalanceOp>(choice);
  status_.clear_last_decision();
}

absl::Status AutoBalancer::Choose(const v1::AutoBalanceOp& choice) {
  KFS_RETURN_IF_ERROR(CheckChoice(choice));
  if (choice.policy() == v1::AutoBalanceOp::LEARNED)
    KFS_RETURN_IF_ERROR(Annotate(factory_(choice).status(), "the model"));
  const MutexLock acting(acting_);
  if (choice.SerializeAsString() == this->choice()->SerializeAsString()) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(
      rules::CheckPastFirstFormat(parts_.maps.view()->map(), "policies that run by themselves"));
  KFS_RETURN_IF_ERROR(parts_.journal.StoreRecord(kBalanceChoiceKey, choice));
  Adopt(choice);
  Log(Cat("automatic balancing is now: ", PolicyNameOf(choice)));
  return absl::OkStatus();
}

v1::AutoBalanceStatus AutoBalancer::Status(bool with_decisions) {
  const MutexLock lock(mutex_);
  v1::AutoBalanceStatus status = with_decisions ? status_ : v1::AutoBalanceStatus();
  status.set_moves(status_.moves());
  status.set_policy(choice_->policy());
  status.set_epoch_ms(choice_->epoch_ms());
  return status;
}

void AutoBalancer::Report(MetricsReport& report) {
  const MutexLock lock(mutex_);
  report.Counter("coordinator_balance_moves_total", "By the policy that runs by itself", {},
                 static_cast<double>(status_.moves()));
  report.Gauge("coordinator_balance_failing", "1 if that policy's last epoch has failed", {},
               status_.last_decision().failed() ? 1 : 0);
}

void AutoBalancer::Tick(const StopSignal& stop) {
  if (Choice chosen = choice(); chosen != running_) {
    running_ = std::move(chosen);
    planner_ = nullptr;
    memory_.clear_trial();
    next_epoch_ = parts_.scheduler.Now();
  }
  if (running_->policy() == v1::AutoBalanceOp::OFF || parts_.maps.view() == nullptr ||
      parts_.scheduler.Now() < next_epoch_)
    return;
  absl::StatusOr<v1::BalanceDecision> decision = RunEpoch(stop);
  // From the end, so that no sample counts in two epochs.
  next_epoch_ = parts_.scheduler.Now() + EpochOf(*running_);
  if (!decision.ok() && stop.stopped()) return;
  failures_.Note(Cat("the ", PolicyNameOf(*running_), " policy has failed"), decision.status());
  if (!decision.ok()) {
    decision = NoMoveBecause(std::string(decision.status().message()));
    decision->set_failed(true);
  }
  Record(*std::move(decision));
  store_failures_.Note("cannot store the last balancing decision", Store());
}

absl::StatusOr<v1::BalanceDecision> AutoBalancer::RunEpoch(const StopSignal& stop) {
  const rpc::ViewPtr view = parts_.maps.view();
  if (view->map().has_migration()) return NoMoveBecause("files are still being moved");
  if (view->map().restoring() != 0) return NoMoveBecause("a restore has not finished");
  if (view->groups() == 1) return NoMoveBecause("there is only one MNode group");
  KFS_RETURN_IF_ERROR(parts_.mnodes.CheckAllAnswer());
  return running_->policy() == v1::AutoBalanceOp::COUNT
             ? RunCount()
             : RunPlanner(view->map().placement_version(), stop);
}

absl::StatusOr<v1::BalanceDecision> AutoBalancer::RunCount() {
  KFS_ASSIGN_OR_RETURN(const v1::BalancePlan plan, counter_.Look());
  if (plan.changes().empty()) return NoMoveBecause("the counts of inodes call for no change");
  v1::BalanceDecision decision;
  decision.set_reason(absl::StrFormat(
      "the fullest group has %.2f%% of the inodes, then %.2f%%; the limit is %.2f%%",
      FullestPercent(plan.before()), FullestPercent(plan.after()),
      100 * (1.0 / plan.before_size() + plan.epsilon())));
  for (const v1::BalancePlan::Change& change : plan.changes()) {
    const v1::Exception& exception = change.exception();
    v1::BalanceMove& move = *decision.add_moves();
    move.set_kind(exception.kind() == v1::Exception::OVERRIDE    ? v1::BalanceMove::OVERRIDE
                  : exception.kind() == v1::Exception::PATH_WALK ? v1::BalanceMove::PATH_WALK
                                                                 : v1::BalanceMove::HASH);
    move.set_target(exception.name());
    move.set_group(exception.group());
    move.set_reason(move.kind() == v1::BalanceMove::HASH
                        ? "the groups are even without its exception"
                        : Cat(change.inodes(), " inodes have that name"));
  }
  return decision;
}

absl::StatusOr<v1::BalanceDecision> AutoBalancer::RunPlanner(uint64_t placement_version,
                                                             const StopSignal& stop) {
  if (!planner_) {
    KFS_ASSIGN_OR_RETURN(planner_, factory_(*running_));
  }
  v1::BalanceMemory memory = memory_;
  v1::MigrateOp migration;
  KFS_ASSIGN_OR_RETURN(v1::BalanceDecision decision, planner_(memory, migration, stop));
  const MutexLock acting(acting_);
  if (choice() != running_ || parts_.maps.view()->map().placement_version() != placement_version)
    return NoMoveBecause("the placement has changed during the epoch");
  std::swap(memory_, memory);
  if (decision.moves().empty()) return decision;
  KFS_RETURN_IF_ERROR(Store());
  // With this deadline, it does not queue behind a migration that has begun just now.
  const absl::Status started =
      Migrate(parts_.migrator, parts_.scheduler, migration, parts_.scheduler.Now());
  // After these nothing has moved, so nothing is to rest.
  if (const int error = ErrorNumber(started); error == EBUSY || error == EPERM || error == ENOSPC)
    memory_ = std::move(memory);
  KFS_RETURN_IF_ERROR(started);
  return decision;
}

void AutoBalancer::Record(v1::BalanceDecision decision) {
  const std::string policy = Cat("the ", PolicyNameOf(*running_), " policy ");
  if (!decision.moves().empty()) Log(Cat(policy, "moves: ", decision.reason()));
  for (const v1::BalanceMove& move : decision.moves())
    Log(Cat(policy, DescribeBalanceMove(move), ": ", move.reason()));
  decision.set_time_ns(parts_.scheduler.WallNanos());
  const MutexLock lock(mutex_);
  status_.set_moves(status_.moves() + decision.moves_size());
  if (!decision.moves().empty()) *status_.mutable_last_move() = decision;
  if (choice_ == running_) *status_.mutable_last_decision() = std::move(decision);
}

absl::Status AutoBalancer::Store() {
  v1::BalanceState state;
  *state.mutable_memory() = memory_;
  MutexLock lock(mutex_);
  *state.mutable_status() = status_;
  lock.Unlock();
  return parts_.journal.StoreRecord(kBalanceStateKey, state);
}

}  // namespace kestrelfs::coord::ops
