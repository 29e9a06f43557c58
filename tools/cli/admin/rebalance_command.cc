// rebalance. Without a policy it evens out the counts, and then the cost.
#include <algorithm>
#include <chrono>
#include <nlohmann/json.hpp>
#include <numeric>

#include "absl/strings/str_format.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "tools/cli/admin/auto_balance_report.h"
#include "tools/cli/admin/benefit_model.h"
#include "tools/cli/admin/follow.h"
#include "tools/cli/admin/move_json.h"
#include "tools/cli/admin/status_report.h"

namespace kestrelfs::cli {

namespace {

double LargestShare(const std::vector<uint64_t>& inodes) {
  const uint64_t total = std::accumulate(inodes.begin(), inodes.end(), uint64_t{0});
  return total == 0
             ? 0
             : 100.0 * static_cast<double>(std::ranges::max(inodes)) / static_cast<double>(total);
}

void ShowCountPlan(const BalanceReport& report, const Arguments& arguments, Json& json) {
  Json changes = Json::array();
  std::vector<std::vector<std::string>> rows = {{"CHANGE", "INODES", "NAME"}};
  for (const BalanceReport::Change& change : report.changes) {
    changes.push_back(ExceptionJson(change.exception));
    if (change.removed) changes.back()["kind"] = "none";
    changes.back()["inodes"] = change.inodes;
    rows.push_back({change.removed ? "remove" : ExceptionText(change.exception), Cat(change.inodes),
                    ForDisplay(change.exception.name)});
  }
  json.update({{"epsilon", report.epsilon},
               {"changes", changes},
               {"before", report.before},
               {"after", report.after}});
  if (arguments.json) return;
  if (!report.changes.empty()) PrintTable(rows);
  PrintLine(absl::StrFormat(
      "%s: the fullest group has %.2f%% of the inodes, then %.2f%%; the limit is %.2f%%",
      report.changes.empty() ? "no change"
      : arguments.dry_run    ? "dry run"
                             : "rebalancing",
      LargestShare(report.before), LargestShare(report.after),
      100 * (1.0 / static_cast<double>(report.before.size()) + report.epsilon)));
}

void ShowCostPlan(const MovePlan& plan, const Arguments& arguments, Json& json) {
  Json moves = Json::array();
  std::vector<std::vector<std::string>> rows = {
      {"MOVE", "GAIN", "READS", "WRITES", "LISTINGS", "INODES", "PATH OR NAME"}};
  auto whole = [](double count) { return absl::StrFormat("%.0f", count); };
  for (const auto& [move, activity, inodes, gain] : plan.steps) {
    Json& added = moves.emplace_back(MoveJson(move));
    added.update({{"gain", gain}, {"inodes", inodes}});
    added.update(ActivityJson(activity));
    rows.push_back({MoveText(move), absl::StrFormat("%.1f%%", 100 * gain), whole(activity.reads),
                    whole(activity.writes), whole(activity.listings), Cat(inodes),
                    ForDisplay(move.target)});
  }
  json.update({{"moves", moves},
               {"verdict", plan.verdict},
               {"busy_before", plan.before},
               {"busy_after", plan.after}});
  if (arguments.json) return;
  if (!plan.steps.empty()) PrintTable(rows);
  PrintLine(!plan.verdict.empty()
                ? Cat("no move for the load: ", plan.verdict)
                : absl::StrFormat(
                      "%s: the busiest group spends %.1f ms on the recent load, then %.1f ms",
                      arguments.dry_run ? "dry run" : "rebalancing",
                      1e3 * std::ranges::max(plan.before), 1e3 * std::ranges::max(plan.after)));
}

absl::Status RebalanceByCost(const Invocation& invocation, const BenefitPredictor& predictor,
                             Json& json) {
  const Admin admin(invocation.client());
  const absl::StatusOr<MovePlan> planned = admin.PlanMoves(predictor);
  // With --no-wait, the count's migration may still be running.
  const bool busy = ErrorNumber(planned.status()) == EBUSY && invocation.arguments().policy.empty();
  KFS_ASSIGN_OR_RETURN(const MovePlan plan,
                       busy ? MovePlan{.verdict = "files are still being moved"} : planned);
  std::vector<Move> moves;
  moves.reserve(plan.steps.size());
  for (const MovePlan::Step& step : plan.steps) moves.push_back(step.move);
  if (!moves.empty() && !invocation.arguments().dry_run)
    KFS_RETURN_IF_ERROR(admin.StartMoves(moves, /*by_policy=*/true));
  ShowCostPlan(plan, invocation.arguments(), json);
  return absl::OkStatus();
}

absl::Status ChooseAutoPolicy(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  AutoBalanceOptions options{static_cast<BalancePolicy>(
      std::ranges::find(kPolicyNames, arguments.auto_policy) - kPolicyNames.begin())};
  if (!arguments.policy.empty() || arguments.dry_run || arguments.epsilon)
    return invocation.WrongUsage("--auto takes no --policy, --dry-run or --epsilon");
  if (!arguments.model.empty() && options.policy != BalancePolicy::kLearned)
    return invocation.WrongUsage("--model is for --auto learned");
  if (arguments.every_seconds) {
    if (options.policy == BalancePolicy::kOff)
      return invocation.WrongUsage("--auto off takes no --every");
    options.epoch =
        std::chrono::round<std::chrono::milliseconds>(FromSeconds(*arguments.every_seconds));
    if (options.epoch < kMinBalanceEpoch || options.epoch > kMaxBalanceEpoch)
      return invocation.WrongUsage(Cat("--every takes from ", 1e-3 * kMinBalanceEpoch.count(),
                                       " to ", kMaxBalanceEpoch.count(), " seconds"));
  }
  if (options.policy == BalancePolicy::kLearned) {
    KFS_ASSIGN_OR_RETURN(const BenefitModel model, LoadBenefitModel(arguments.model));
    options.model = model.text;
  }
  KFS_RETURN_IF_ERROR(Admin(invocation.client()).SetAutoBalance(options));
  const AutoBalanceStatus chosen{options.policy, options.epoch};
  const Json json = AutoBalanceJson(chosen);
  arguments.json
      ? PrintJson({{"policy", json.at("policy")}, {"every_seconds", json.at("every_seconds")}})
      : PrintLine(AutoBalanceText(chosen));
  return absl::OkStatus();
}

}  // namespace

absl::Status Rebalance(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  if (!arguments.auto_policy.empty()) return ChooseAutoPolicy(invocation);
  if (arguments.every_seconds) return invocation.WrongUsage("--every is for --auto");
  const bool counts = arguments.policy.empty() || arguments.policy == "count";
  if (arguments.epsilon && !counts) return invocation.WrongUsage("--epsilon is for --policy count");
  if (!arguments.model.empty() && arguments.policy != "learned")
    return invocation.WrongUsage("--model is for --policy learned");
  KFS_ASSIGN_OR_RETURN(const BenefitModel model, arguments.policy == "learned"
                                                     ? LoadBenefitModel(arguments.model)
                                                     : BenefitModel());
  auto await_moves = [&] {
    return arguments.dry_run ? absl::OkStatus() : Follow(invocation, MigrationText);
  };
  Json json = {{"dry_run", arguments.dry_run}};
  if (counts) {
    KFS_ASSIGN_OR_RETURN(
        const BalanceReport report,
        Admin(invocation.client()).StartRebalance({arguments.epsilon, arguments.dry_run}));
    ShowCountPlan(report, arguments, json);
  }
  KFS_RETURN_IF_ERROR(await_moves());
  if (arguments.policy != "count") {
    KFS_RETURN_IF_ERROR(RebalanceByCost(invocation, model.predictor, json));
    KFS_RETURN_IF_ERROR(await_moves());
  }
  if (arguments.json) PrintJson(json);
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
