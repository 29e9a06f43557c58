// Meta-OPT, Algorithm 1 of the Origami paper, over pins and both redirections.
#ifndef KESTRELFS_TOOLS_BALANCE_META_OPT_H_
#define KESTRELFS_TOOLS_BALANCE_META_OPT_H_

#include <cstddef>

#include "tools/balance/cost_model.h"

namespace kestrelfs::libfs {

inline constexpr size_t kMostMoves = 64;  // For the load, in one plan.

// A job takes as long as its busiest MNode. The plain maximum would see no gain in relieving one of
// two that are equally busy, so this is the 4-norm.
double JobTime(const CostModel::Loads& loads);

bool HasEnoughLoad(const CostModel& model);
// False if not even the best placement would save enough for a plan. It needs no tree.
bool MayGain(const CostModel& model);

// The gain of the candidate's best move, or 0.
double BenefitOf(const CostModel& model, const CostModel::Candidate& candidate);

// Takes the best move again and again. With a predictor, it takes the subtrees in that one's order,
// and uses the model only to choose their groups and to refuse a loss.
MovePlan PlanByCost(CostModel model, const BenefitPredictor& predictor = nullptr);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_BALANCE_META_OPT_H_
