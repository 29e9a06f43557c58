#include "tools/cli/admin/auto_balance_report.h"

#include <chrono>
#include <nlohmann/json.hpp>
#include <optional>

#include "common/base/strings.h"
#include "tools/cli/admin/move_json.h"

namespace kestrelfs::cli {

namespace {

double EpochSeconds(const AutoBalanceStatus& status) {
  return std::chrono::duration<double>(status.epoch).count();
}

Json DecisionJson(const std::optional<BalanceDecision>& decision) {
  if (!decision) return nullptr;
  Json moves = Json::array();
  for (const BalanceDecision::Step& step : decision->steps)
    moves.emplace_back(MoveJson(step.move))["reason"] = step.reason;
  return {{"time_ns", decision->time_ns},
          {"reason", decision->reason},
          {"failed", decision->failed},
          {"moves", moves},
          {"gain_seconds", decision->gain_seconds},
          {"cost_seconds", decision->cost_seconds}};
}

}  // namespace

Json AutoBalanceJson(const AutoBalanceStatus& status) {
  return {
      {"policy", kPolicyNames[static_cast<size_t>(status.policy)]},
      {"every_seconds", status.policy == BalancePolicy::kOff ? Json() : Json(EpochSeconds(status))},
      {"moves", status.moves},
      {"last_decision", DecisionJson(status.last_decision)},
      {"last_move", DecisionJson(status.last_move)}};
}

std::string AutoBalanceText(const AutoBalanceStatus& status) {
  if (status.policy == BalancePolicy::kOff)
    return "automatic balancing is off; what it has placed stays";
  return Cat("the ", kPolicyNames[static_cast<size_t>(status.policy)],
             " policy balances by itself, every ", EpochSeconds(status), " s");
}

void PrintAutoBalance(const AutoBalanceStatus& status) {
  constexpr size_t kMostShown = 5;
  PrintLine(AutoBalanceText(status));
  if (const auto& last = status.last_decision; last && last->steps.empty())
    PrintLine(Cat("  ", TimeText(last->time_ns),
                  last->failed ? " failed: " : " no move: ", last->reason));
  if (!status.last_move) return;
  const BalanceDecision& moved = *status.last_move;
  PrintLine(Cat("  ", TimeText(moved.time_ns), " moved: ", moved.reason));
  for (size_t i = 0; i < moved.steps.size() && i < kMostShown; ++i) {
    const auto& [move, reason] = moved.steps[i];
    PrintLine(Cat("    ", MoveText(move), " ", Quote(move.target), ": ", reason));
  }
  if (moved.steps.size() > kMostShown)
    PrintLine(Cat("    and ", moved.steps.size() - kMostShown, " more, which --json lists"));
}

}  // namespace kestrelfs::cli
