// What the cost and learned policies do in one epoch, when they run by themselves.
//
// clang-format off
// Invariants:
//  - A plan is made on one epoch's load, and is judged only on that of later ones.
//  - Its moves start once they would have saved the busiest group more than they cost it.
//  - That saving must also be more than the samples' noise could explain.
//  - Nothing moves while it rests, and each move doubles its rest. See MoveHistory.
//  - A placement is undone only after it has not paid for twice its rest, in epochs with load.
//  - All that one epoch leaves to the next is in the BalanceMemory.
// clang-format on
#ifndef KESTRELFS_TOOLS_BALANCE_EPOCH_POLICY_H_
#define KESTRELFS_TOOLS_BALANCE_EPOCH_POLICY_H_

#include "common/rules/cluster_layout.h"
#include "kestrelfs/balance.h"
#include "proto/placement.pb.h"
#include "tools/balance/directory_tree.h"
#include "tools/balance/workload.h"

namespace kestrelfs::libfs {

// `workload` has the load of its last `active_seconds`, and no other. `memory` is left as if the
// decision's moves had been made.
v1::BalanceDecision DecideEpoch(const Workload& workload, const DirectoryTree& tree,
                                const rules::ClusterLayout& layout,
                                const BenefitPredictor& predictor, v1::BalanceMemory& memory);

Move MoveOf(const v1::BalanceMove& move);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_BALANCE_EPOCH_POLICY_H_
