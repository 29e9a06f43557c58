// Runs the chosen balancing policy in each epoch.
//
// clang-format off
// Invariants:
//  - The choice, the policy's memory and its decisions are in the journal, so a successor goes on.
//  - The memory of a move is stored before the move starts, so no crash lets it come back early.
//  - A planner only proposes. Moves start through this coordinator's map, so a deposed one makes none.
//  - A plan is dropped if the placement or the choice has changed since its epoch was looked at.
// clang-format on

#ifndef KESTRELFS_COORD_OPS_AUTO_BALANCER_H_
#define KESTRELFS_COORD_OPS_AUTO_BALANCER_H_

#include <functional>
#include <memory>
#include <optional>

#include "absl/status/statusor.h"
#include "common/base/log.h"
#include "common/base/metrics.h"
#include "common/base/mutex.h"
#include "common/threads/periodic.h"
#include "coord/placement/balancer.h"
#include "coord/placement/migrator.h"
#include "coord/state/journal.h"
#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"
#include "proto/disk.pb.h"

namespace kestrelfs::coord::ops {

// The cost or the learned policy. It acts as a client, which a server cannot: it decides on the
// last epoch's load, updates the memory, and fills in the migration if there are moves. It gives up
// when `stop` is raised.
using BalancePlanner = std::function<absl::StatusOr<v1::BalanceDecision>(
    v1::BalanceMemory& memory, v1::MigrateOp& migration, const StopSignal& stop)>;
// Checks the model, and asks no server. Any thread may call it.
using BalancePlannerFactory =
    std::function<absl::StatusOr<BalancePlanner>(const v1::AutoBalanceOp& choice)>;

// The CoordinatorService owns it. Thread-safe. The epochs run on a thread of its own.
class AutoBalancer {
 public:
  struct Parts {
    Scheduler& scheduler;
    Journal& journal;
    const MapStore& maps;
    MNodeClient& mnodes;
    Migrator& migrator;
    Balancer& balancer;  // It is paused while `count` is the choice.
  };

  AutoBalancer(const Parts& parts, BalancePlannerFactory factory);

  // Takes up what the journal has. Call it once, before all else.
  absl::Status Start();

  // Once it has returned, the cost or learned policy that ran before starts no further move.
  absl::Status Choose(const v1::AutoBalanceOp& choice);

  // The decisions show the load, and so are only for admins.
  v1::AutoBalanceStatus Status(bool with_decisions);
  void Report(MetricsReport& report);

 private:
  using Choice = std::shared_ptr<const v1::AutoBalanceOp>;

  Choice choice();
  void Adopt(const v1::AutoBalanceOp& choice);
  void Tick(const StopSignal& stop);
  absl::StatusOr<v1::BalanceDecision> RunEpoch(const StopSignal& stop);
  absl::StatusOr<v1::BalanceDecision> RunCount();
  absl::StatusOr<v1::BalanceDecision> RunPlanner(uint64_t placement_version,
                                                 const StopSignal& stop);
  void Record(v1::BalanceDecision decision);
  absl::Status Store();

  const Parts parts_;
  const BalancePlannerFactory factory_;

  Mutex acting_;  // Held while the choice changes, and while a plan's moves start.
  Mutex mutex_ ABSL_ACQUIRED_AFTER(acting_);
  Choice choice_ ABSL_GUARDED_BY(mutex_);
  v1::AutoBalanceStatus status_ ABSL_GUARDED_BY(mutex_);

  // Of thread_.
  Choice running_;
  BalancePlanner planner_;
  Balancer counter_;
  v1::BalanceMemory memory_;
  Instant next_epoch_;
  FailureLog failures_;
  FailureLog store_failures_;
  std::optional<Periodic> thread_;
};

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_AUTO_BALANCER_H_
