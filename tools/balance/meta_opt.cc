#include "tools/balance/meta_opt.h"

#include <cmath>
#include <numeric>

#include "absl/strings/str_format.h"

namespace kestrelfs::libfs {

namespace {

constexpr double kFewestOperations = 500;
constexpr double kLeastMoveGain = 0.003;
// Well above the samples' noise, so that a second plan for the same load does not undo the first.
constexpr double kLeastPlanGain = 0.15;
constexpr double kImbalanceGuard = 0.3;  // The paper's delta, as a share of the mean load.

struct Choice {
  size_t candidate = 0;
  int place = 0;
  CostModel::Loads loads;
  double gain = 0;
};

// The group that takes the most must not end up far above the one that gives the most.
bool KeepsBalance(const CostModel::Loads& before, const CostModel::Loads& after) {
  CostModel::Loads growth = after;
  for (size_t group = 0; group < growth.size(); ++group) growth[group] -= before[group];
  const auto [giver, taker] = std::ranges::minmax_element(growth);
  const double mean =
      std::accumulate(before.begin(), before.end(), 0.0) / static_cast<double>(before.size());
  return *taker <= 0 ||
         after[taker - growth.begin()] - after[giver - growth.begin()] < kImbalanceGuard * mean;
}

Choice BestPlace(const CostModel& model, const CostModel::Candidate& candidate) {
  Choice best{static_cast<size_t>(&candidate - model.candidates().data())};
  const double time = JobTime(model.loads());
  if (time == 0 || !model.MayMove(candidate)) return best;
  for (auto& [place, loads] : model.Alternatives(candidate)) {
    const double gain = 1 - JobTime(loads) / time;
    const bool spreads = place == CostModel::kByPathWalk;  // So no one group takes it.
    if (gain > best.gain + 1e-9 && (spreads || KeepsBalance(model.loads(), loads)))
      best = {best.candidate, place, std::move(loads), gain};
  }
  return best;
}

void TakeStep(Choice choice, CostModel& model, MovePlan& plan) {
  const CostModel::Candidate& candidate = model.candidates()[choice.candidate];
  Move::Kind kind = candidate.is_subtree() ? Move::Kind::kPin : Move::Kind::kOverride;
  if (choice.place == CostModel::kByPathWalk) kind = Move::Kind::kPathWalk;
  if (choice.place == CostModel::kByHash)
    kind = candidate.is_subtree() ? Move::Kind::kUnpin : Move::Kind::kHash;
  plan.steps.push_back({{kind, candidate.target, static_cast<uint32_t>(std::max(choice.place, 0))},
                        model.ActivityOf(candidate),
                        candidate.inodes,
                        choice.gain});
  model.Apply(choice.candidate, choice.place, std::move(choice.loads));
}

void SearchGreedily(CostModel& model, MovePlan& plan) {
  while (plan.steps.size() < kMostMoves) {
    Choice best;
    for (const CostModel::Candidate& candidate : model.candidates()) {
      if (Choice choice = BestPlace(model, candidate); choice.gain > best.gain + 1e-9)
        best = std::move(choice);
    }
    if (best.gain < kLeastMoveGain) return;
    TakeStep(std::move(best), model, plan);
  }
}

void FollowPredictions(const BenefitPredictor& predictor, CostModel& model, MovePlan& plan) {
  std::vector<std::pair<double, const CostModel::Candidate*>> ranked;
  for (const CostModel::Candidate& candidate : model.candidates()) {
    const double benefit = candidate.is_subtree() ? predictor(model.FeaturesOf(candidate)) : 0;
    if (benefit >= kLeastMoveGain) ranked.emplace_back(benefit, &candidate);
  }
  std::ranges::stable_sort(ranked, std::greater(), [](const auto& one) { return one.first; });
  for (const auto& [benefit, candidate] : ranked) {
    Choice choice = BestPlace(model, *candidate);
    if (choice.gain > 0 && plan.steps.size() < kMostMoves) TakeStep(std::move(choice), model, plan);
  }
}

// Makes room for later plans, at the price of moving what nobody uses.
void ReleaseIdle(const CostModel& model, MovePlan& plan) {
  constexpr size_t kMostIdle = 32;
  std::vector<const CostModel::Candidate*> idle;
  for (const CostModel::Candidate& candidate : model.candidates()) {
    if (candidate.is_by_policy() && candidate.items.empty()) idle.push_back(&candidate);
  }
  if (idle.size() <= kMostIdle) return;
  for (const CostModel::Candidate* candidate : idle)
    plan.steps.push_back(
        {{candidate->is_subtree() ? Move::Kind::kUnpin : Move::Kind::kHash, candidate->target},
         {},
         candidate->inodes});
}

}  // namespace

double JobTime(const CostModel::Loads& loads) {
  double sum = 0;
  for (const double load : loads) sum += load * load * load * load;
  return std::sqrt(std::sqrt(sum));
}

bool HasEnoughLoad(const CostModel& model) {
  return model.total().reads + model.total().writes + model.total().listings >= kFewestOperations;
}

bool MayGain(const CostModel& model) {
  return model.LeastLoad() <= (1 - kLeastPlanGain) * std::ranges::max(model.loads());
}

double BenefitOf(const CostModel& model, const CostModel::Candidate& candidate) {
  return BestPlace(model, candidate).gain;
}

MovePlan PlanByCost(CostModel model, const BenefitPredictor& predictor) {
  MovePlan unchanged{.before = model.loads(), .after = model.loads()};
  if (!HasEnoughLoad(model)) {
    unchanged.verdict = "there has been too little load in the last minute";
    return unchanged;
  }
  MovePlan plan = unchanged;
  ReleaseIdle(model, unchanged);
  predictor ? FollowPredictions(predictor, model, plan) : SearchGreedily(model, plan);
  plan.after = model.loads();
  const double gain = 1 - std::ranges::max(plan.after) / std::ranges::max(plan.before);
  if (gain >= kLeastPlanGain) {
    ReleaseIdle(model, plan);
    return plan;
  }
  unchanged.verdict = absl::StrFormat(
      "the best plan would save %.0f%% of the busiest group's time, and one must save %.0f%%",
      100 * std::max(0.0, gain), 100 * kLeastPlanGain);
  return unchanged;
}

}  // namespace kestrelfs::libfs
