#include "tools/admin/auto_planner.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <utility>
#include <vector>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/tree_client.h"
#include "tools/admin/moves.h"
#include "tools/balance/cost_model.h"
#include "tools/balance/epoch_policy.h"
#include "tools/balance/meta_opt.h"

namespace kestrelfs::libfs {

namespace {

constexpr int kSurveyPause = 20;           // Times as long as the last survey took.
constexpr int kFreshSurveyEpochs = 6;      // Moves take their paths and sizes from no older one.
constexpr double kMostUnknownLoad = 0.05;  // In directories that the survey lacks.

}  // namespace

AutoPlanner::AutoPlanner(const Client& client, Duration epoch, BenefitPredictor predictor)
    : root_(TreeClient(client).context().As({})), epoch_(epoch), predictor_(std::move(predictor)) {
  tree_.Add(kRootId, DirectoryTree::kNone, "");
}

// Samples bear their MNode's time, so each group's epoch is measured by its own clock.
absl::StatusOr<Workload> AutoPlanner::FetchLoad(uint32_t groups) const {
  Batch batch(*root_);
  for (uint32_t group = 0; group < groups; ++group) {
    batch.AddForGroup(group).mutable_stats();
    batch.AddForGroup(group).mutable_load();
  }
  batch.Run();
  std::vector<const Workload::Epochs*> epochs;
  std::vector<int64_t> since_ns;
  for (size_t i = 0; i < batch.size(); i += 2) {
    KFS_RETURN_IF_ERROR(batch.status(i));
    KFS_RETURN_IF_ERROR(batch.status(i + 1));
    since_ns.push_back(batch.result(i)->stats().time_ns() - epoch_.count());
    epochs.push_back(&batch.result(i + 1)->epochs());
  }
  Workload workload = Workload::From(epochs, since_ns);
  workload.active_seconds = std::chrono::duration<double>(epoch_).count();
  return workload;
}

bool AutoPlanner::NeedsSurvey(const Workload& workload, const rules::ClusterLayout& layout) const {
  const CostModel model(workload, tree_, layout);
  if (!HasEnoughLoad(model)) return false;
  // Only a pin that is in the tree can be found not to pay.
  const bool lacks_pin = std::ranges::any_of(layout.map().pins(), [&](const v1::Pin& pin) {
    return pin.by_policy() && !pin.path().empty() &&
           tree_.IndexOf(*pin.lineage().rbegin()) == DirectoryTree::kNone;
  });
  return lacks_pin || (MayGain(model) && (!surveyed_ || model.UnknownShare() > kMostUnknownLoad));
}

absl::Status AutoPlanner::Survey() {
  const Instant start = Now();
  KFS_ASSIGN_OR_RETURN(tree_, DirectoryTree::Scan(*root_, "/", kRootId, kMaxKeptDirectories));
  const Instant end = Now();
  surveyed_ = end;
  // A tree that is too large gives no subtrees, and will hardly have shrunk soon.
  next_survey_ = end + (tree_.whole() ? kSurveyPause * (end - start) : std::chrono::hours(1));
  return absl::OkStatus();
}

absl::StatusOr<v1::MigrateOp> AutoPlanner::Prepare(const v1::BalanceDecision& decision,
                                                   const v1::ClusterMap& map) const {
  std::vector<Move> moves;
  for (const v1::BalanceMove& move : decision.moves()) moves.push_back(MoveOf(move));
  KFS_ASSIGN_OR_RETURN(v1::MigrateOp op, MigrateOpFor(*root_, moves, /*by_policy=*/true));
  auto is_meant = [&](const v1::Pin& pin) {
    return std::ranges::count(decision.moves(), *pin.lineage().rbegin(),
                              &v1::BalanceMove::directory) > 0;
  };
  auto may_go = [&](const v1::Pin& pin) {
    return pin.path().empty() || is_meant(pin) ||
           std::ranges::count(op.unpins(), pin.number()) == 0;
  };
  if (!std::ranges::all_of(op.pins(), is_meant) || !std::ranges::all_of(map.pins(), may_go))
    return Error(ESTALE, "a directory has been renamed since the survey");
  return op;
}

absl::StatusOr<v1::BalanceDecision> AutoPlanner::Plan(v1::BalanceMemory& memory,
                                                      v1::MigrateOp& migration) {
  KFS_ASSIGN_OR_RETURN(Session * session, root_->session());
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, session->transport().LatestView());
  KFS_ASSIGN_OR_RETURN(const Workload workload, FetchLoad(view->groups()));
  if (Now() >= next_survey_ && NeedsSurvey(workload, *view)) KFS_RETURN_IF_ERROR(Survey());
  v1::BalanceMemory next;
  auto decide = [&] {
    next = memory;
    return DecideEpoch(workload, tree_, *view, predictor_, next);
  };
  v1::BalanceDecision decision = decide();
  const bool fresh = surveyed_ && Now() - *surveyed_ < kFreshSurveyEpochs * epoch_;
  if (!decision.moves().empty() && !fresh && Now() >= next_survey_) {
    KFS_RETURN_IF_ERROR(Survey());
    decision = decide();
  } else if (!fresh && std::ranges::any_of(decision.moves(), &v1::BalanceMove::directory)) {
    decision.Clear();
    decision.set_reason("its moves wait until it may list the directories again");
    return decision;
  }
  if (!decision.moves().empty()) {
    absl::StatusOr<v1::MigrateOp> prepared = Prepare(decision, view->map());
    if (!prepared.ok()) surveyed_.reset();
    KFS_ASSIGN_OR_RETURN(migration, std::move(prepared));
  }
  memory = std::move(next);
  return decision;
}

}  // namespace kestrelfs::libfs
