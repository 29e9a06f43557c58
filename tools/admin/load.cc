// Admin::Load and Admin::PlanMoves.
#include "kestrelfs/admin.h"
#include "libfs/namespace/batch.h"
#include "tools/balance/meta_opt.h"

namespace kestrelfs {

namespace {

struct Observation {
  rpc::ViewPtr view;
  libfs::Workload workload;
  libfs::DirectoryTree tree;
};

absl::StatusOr<Observation> ObserveLoad(const libfs::Context& context, bool reset) {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context.session());
  Observation seen;
  KFS_ASSIGN_OR_RETURN(seen.view, session->transport().LatestView());
  libfs::Batch batch(context);
  for (uint32_t group = 0; group < seen.view->groups(); ++group)
    batch.AddForGroup(group).mutable_load()->set_reset(reset);
  batch.Run();
  std::vector<const libfs::Workload::Epochs*> epochs;
  for (size_t i = 0; i < batch.size(); ++i) {
    KFS_RETURN_IF_ERROR(batch.status(i));
    epochs.push_back(&batch.result(i)->epochs());
  }
  seen.workload = libfs::Workload::From(epochs);
  KFS_ASSIGN_OR_RETURN(seen.tree, libfs::DirectoryTree::Scan(*context.As({}), "/", kRootId,
                                                             kMaxSurveyedDirectories));
  return seen;
}

}  // namespace

absl::StatusOr<LoadReport> Admin::Load(bool reset) const {
  KFS_ASSIGN_OR_RETURN(const Observation seen, ObserveLoad(*context_, reset));
  const libfs::CostModel model(seen.workload, seen.tree, *seen.view);
  LoadReport report{seen.workload.times, model.total(), seen.workload.busy_seconds};
  for (const libfs::CostModel::Candidate& one : model.candidates()) {
    if (one.items.empty()) continue;
    if (one.is_subtree()) {
      report.subtrees.push_back(
          {one.target, model.ActivityOf(one), model.FeaturesOf(one), libfs::BenefitOf(model, one)});
    } else {
      report.names.push_back({one.target, model.ActivityOf(one)});
    }
  }
  auto busy = [](const auto& one) { return one.activity.busy_seconds; };
  std::ranges::stable_sort(report.subtrees, std::greater(), busy);
  std::ranges::stable_sort(report.names, std::greater(), busy);
  return report;
}

absl::StatusOr<MovePlan> Admin::PlanMoves(const BenefitPredictor& predictor) const {
  KFS_ASSIGN_OR_RETURN(const Observation seen, ObserveLoad(*context_, /*reset=*/false));
  if (seen.view->map().has_migration())
    return Error(EBUSY, "files are still being moved; 'kestrelfs status' shows how far");
  return libfs::PlanByCost({seen.workload, seen.tree, *seen.view}, predictor);
}

}  // namespace kestrelfs
