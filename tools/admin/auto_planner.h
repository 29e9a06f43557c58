#ifndef KESTRELFS_TOOLS_ADMIN_AUTO_PLANNER_H_
#define KESTRELFS_TOOLS_ADMIN_AUTO_PLANNER_H_

#include <memory>
#include <optional>

#include "absl/status/statusor.h"
#include "common/base/time.h"
#include "common/rules/cluster_layout.h"
#include "kestrelfs/balance.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/context.h"
#include "proto/placement.pb.h"
#include "tools/balance/directory_tree.h"
#include "tools/balance/workload.h"

namespace kestrelfs::libfs {

// Gathers what DecideEpoch needs, as a client with an admin token. Listing all directories is work
// that follows what is stored, so it keeps the last survey, and takes another only when a decision
// may rest on it. The coordinator's process owns it, and one thread calls it.
class AutoPlanner {
 public:
  // `client` need not outlive it.
  AutoPlanner(const Client& client, Duration epoch, BenefitPredictor predictor);

  // Decides on the last epoch's load, and puts the moves in `migration`. It starts none. After a
  // failure, `memory` is as it was.
  absl::StatusOr<v1::BalanceDecision> Plan(v1::BalanceMemory& memory, v1::MigrateOp& migration);

 private:
  absl::StatusOr<Workload> FetchLoad(uint32_t groups) const;
  bool NeedsSurvey(const Workload& workload, const rules::ClusterLayout& layout) const;
  absl::Status Survey();
  absl::StatusOr<v1::MigrateOp> Prepare(const v1::BalanceDecision& decision,
                                        const v1::ClusterMap& map) const;

  const std::shared_ptr<const Context> root_;
  const Duration epoch_;
  const BenefitPredictor predictor_;
  DirectoryTree tree_;               // Only the root, before the first survey.
  std::optional<Instant> surveyed_;  // Empty too once the tree has proved wrong.
  Instant next_survey_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_ADMIN_AUTO_PLANNER_H_
