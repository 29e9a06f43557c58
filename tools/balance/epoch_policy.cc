#include "tools/balance/epoch_policy.h"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/str_format.h"
#include "common/base/strings.h"
#include "tools/balance/cost_model.h"
#include "tools/balance/meta_opt.h"
#include "tools/balance/move_history.h"

namespace kestrelfs::libfs {

namespace {

// Less than a plan needs, since that was fitted to its own samples.
constexpr double kLeastTrialGain = 0.10;
constexpr uint32_t kLongestTrial = 60;  // In epochs.
// A short epoch has few samples, and some plan or other would pass on those by chance.
constexpr double kStandardErrors = 3;
// Of a job's time. A third of what a move must save, so that noise undoes none.
constexpr double kLeastUse = 0.001;
// Of the time for which a placement has not paid, what undoing it may take.
constexpr double kUndoingShare = 0.01;
// What any migration costs each group, which stores at least four maps for it.
constexpr double kBareMigrationSeconds = 0.01;

static_assert(static_cast<int>(Move::Kind::kPin) == v1::BalanceMove::PIN &&
              static_cast<int>(Move::Kind::kUnpin) == v1::BalanceMove::UNPIN &&
              static_cast<int>(Move::Kind::kOverride) == v1::BalanceMove::OVERRIDE &&
              static_cast<int>(Move::Kind::kPathWalk) == v1::BalanceMove::PATH_WALK &&
              static_cast<int>(Move::Kind::kHash) == v1::BalanceMove::HASH);

v1::BalanceMove BalanceMoveOf(const Move& move, const CostModel::Candidate& candidate) {
  v1::BalanceMove result;
  result.set_kind(static_cast<v1::BalanceMove::Kind>(move.kind));
  result.set_target(candidate.target);
  result.set_group(move.group);
  result.set_directory(candidate.inode);
  return result;
}

int PlaceAfter(const v1::BalanceMove& move) {
  if (move.kind() == v1::BalanceMove::PIN || move.kind() == v1::BalanceMove::OVERRIDE)
    return static_cast<int>(move.group());
  return move.kind() == v1::BalanceMove::PATH_WALK ? CostModel::kByPathWalk : CostModel::kByHash;
}

double BusiestPercent(const CostModel::Loads& loads) {
  return 100 * std::ranges::max(loads) / std::accumulate(loads.begin(), loads.end(), 0.0);
}

// The steps of one decision. It is on the stack of DecideEpoch.
class EpochJudge {
 public:
  EpochJudge(CostModel model, const Workload& workload, v1::BalanceMemory& memory)
      : model_(std::move(model)),
        seconds_(workload.active_seconds),
        noise_(workload.noise),
        memory_(memory),
        history_(memory, model_) {}

  v1::BalanceDecision Decide(const BenefitPredictor& predictor) {
    v1::BalanceDecision decision = Choose(predictor);
    for (const v1::BalanceMove& move : decision.moves()) {
      if (const std::optional<size_t> index = Find(move))
        history_.NoteMove(model_.candidates()[*index]);
    }
    history_.Save(memory_);
    return decision;
  }

 private:
  v1::BalanceDecision Choose(const BenefitPredictor& predictor) {
    if (!HasEnoughLoad(model_)) {
      memory_.clear_trial();
      v1::BalanceDecision decision;
      decision.set_reason("there was too little load to judge");
      return decision;
    }
    v1::BalanceDecision undoing = FindUnpaid();
    size_t resting = 0;
    for (size_t i = 0; i < model_.candidates().size(); ++i) {
      if (!history_.Rests(model_.candidates()[i])) continue;
      model_.Freeze(i);
      ++resting;
    }
    const std::optional<v1::BalanceDecision> tried = GoOnWithTrial();
    if (tried && !tried->moves().empty()) return *tried;
    v1::BalanceDecision waiting = tried ? *tried : StartTrial(predictor, resting);
    return undoing.moves().empty() ? waiting : undoing;
  }

  // A directory is known by its inode, since it may have been renamed.
  std::optional<size_t> Find(const v1::BalanceMove& move) const {
    const std::vector<CostModel::Candidate>& all = model_.candidates();
    const auto found = std::ranges::find_if(all, [&](const CostModel::Candidate& one) {
      return one.inode == move.directory() && (one.is_subtree() || one.target == move.target());
    });
    return found == all.end() ? std::nullopt : std::optional<size_t>(found - all.begin());
  }

  // Each is judged as if those before it were gone, so two that stand in for each other do not both
  // go.
  v1::BalanceDecision FindUnpaid() {
    v1::BalanceDecision decision;
    CostModel without = model_;
    for (size_t i = 0; i < model_.candidates().size(); ++i) {
      const CostModel::Candidate& candidate = model_.candidates()[i];
      if (!candidate.is_by_policy()) continue;
      CostModel::Loads loads = without.LoadsWith(candidate, CostModel::kByHash);
      const bool pays = JobTime(loads) > (1 + kLeastUse) * JobTime(without.loads());
      const uint32_t unpaid = history_.NoteUse(candidate, pays);
      const double cost = model_.MigrationSeconds(candidate);
      if (unpaid == 0 || cost > kUndoingShare * unpaid * seconds_ ||
          std::cmp_equal(decision.moves_size(), kMostMoves))
        continue;
      const Move::Kind kind = candidate.is_subtree() ? Move::Kind::kUnpin : Move::Kind::kHash;
      v1::BalanceMove& move = *decision.add_moves() = BalanceMoveOf({kind}, candidate);
      move.set_reason(Cat("it has not paid for ", unpaid, " epochs"));
      decision.set_cost_seconds(decision.cost_seconds() + cost);
      without.Apply(i, CostModel::kByHash, std::move(loads));
    }
    decision.set_cost_seconds(decision.cost_seconds() + kBareMigrationSeconds);
    decision.set_reason("it undoes placements that no longer pay");
    return decision;
  }

  // Makes those of the trial's moves in `after` that still help, and gives them with their cost.
  v1::BalanceDecision Rehearse(CostModel& after) const {
    v1::BalanceDecision decision;
    decision.set_cost_seconds(kBareMigrationSeconds);
    for (const v1::BalanceMove& planned : memory_.trial().moves()) {
      const std::optional<size_t> index = Find(planned);
      const int place = PlaceAfter(planned);
      if (!index || place >= std::ssize(after.loads())) continue;
      const CostModel::Candidate& candidate = after.candidates()[*index];
      if (!after.MayMove(candidate) || (candidate.counted && place == CostModel::kByHash)) continue;
      CostModel::Loads loads = after.LoadsWith(candidate, place);
      const double gain = 1 - JobTime(loads) / JobTime(after.loads());
      if (gain < kLeastUse) continue;
      const Activity activity = after.ActivityOf(candidate);
      v1::BalanceMove& move = *decision.add_moves() = BalanceMoveOf(MoveOf(planned), candidate);
      move.set_reason(absl::StrFormat(
          "it saves %.1f%% of the job's time, with %.0f reads, %.0f writes and %.0f listings",
          100 * gain, activity.reads, activity.writes, activity.listings));
      decision.set_cost_seconds(decision.cost_seconds() + after.MigrationSeconds(candidate));
      after.Apply(*index, place, std::move(loads));
    }
    return decision;
  }

  // Nothing if there is no trial, or it has failed.
  std::optional<v1::BalanceDecision> GoOnWithTrial() {
    if (!memory_.has_trial()) return std::nullopt;
    CostModel after = model_;
    v1::BalanceDecision decision = Rehearse(after);
    v1::BalanceMemory::Trial trial = memory_.trial();
    memory_.clear_trial();
    const double busiest = std::ranges::max(model_.loads());
    const double gain = busiest - std::ranges::max(after.loads());
    if (gain <= kLeastTrialGain * busiest || trial.epochs() == kLongestTrial) return std::nullopt;
    // What it had gained may have been by the moves that have dropped out.
    if (decision.moves_size() < trial.moves_size()) trial.Clear();
    *trial.mutable_moves() = decision.moves();
    trial.set_epochs(trial.epochs() + 1);
    trial.set_gain_seconds(trial.gain_seconds() + gain);
    decision.set_gain_seconds(trial.gain_seconds());
    const bool pays = decision.gain_seconds() > decision.cost_seconds();
    decision.set_reason(
        absl::StrFormat("the busiest group has %.0f%% of the load, and %.0f%% under a plan that "
                        "would have saved it %.1f ms by now, %s the %.1f ms that it costs",
                        BusiestPercent(model_.loads()), BusiestPercent(after.loads()),
                        1e3 * decision.gain_seconds(), pays ? "which passes" : "which is short of",
                        1e3 * decision.cost_seconds()));
    if (pays) {
      const double error = noise_ * busiest * std::sqrt(trial.epochs());
      if (decision.gain_seconds() > kStandardErrors * error) return decision;
      *decision.mutable_reason() += ", but the samples are still too few to be sure";
    }
    decision.clear_moves();
    *memory_.mutable_trial() = std::move(trial);
    return decision;
  }

  v1::BalanceDecision StartTrial(const BenefitPredictor& predictor, size_t resting) {
    const MovePlan plan = PlanByCost(model_, predictor);
    for (const MovePlan::Step& step : plan.steps) {
      // A step without a gain only makes room, which FindUnpaid sees to.
      if (step.gain <= 0) continue;
      *memory_.mutable_trial()->add_moves() = BalanceMoveOf(
          step.move,
          *std::ranges::find(model_.candidates(), step.move.target, &CostModel::Candidate::target));
    }
    std::string reason =
        absl::StrFormat("the busiest group has %.0f%% of the load", BusiestPercent(model_.loads()));
    if (memory_.has_trial()) {
      reason += ", and a plan for that must first prove itself on the next epoch's";
    } else {
      reason += Cat("; ", plan.verdict);
      if (resting > 0) reason += Cat("; names and subtrees that rest after a move: ", resting);
    }
    v1::BalanceDecision decision;
    decision.set_reason(reason);
    return decision;
  }

  CostModel model_;
  const double seconds_;
  const double noise_;
  v1::BalanceMemory& memory_;
  MoveHistory history_;
};

}  // namespace

v1::BalanceDecision DecideEpoch(const Workload& workload, const DirectoryTree& tree,
                                const rules::ClusterLayout& layout,
                                const BenefitPredictor& predictor, v1::BalanceMemory& memory) {
  memory.set_epoch(memory.epoch() + 1);
  return EpochJudge({workload, tree, layout}, workload, memory).Decide(predictor);
}

Move MoveOf(const v1::BalanceMove& move) {
  return {static_cast<Move::Kind>(move.kind()), move.target(), move.group()};
}

}  // namespace kestrelfs::libfs
