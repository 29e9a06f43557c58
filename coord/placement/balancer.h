#ifndef KESTRELFS_COORD_PLACEMENT_BALANCER_H_
#define KESTRELFS_COORD_PLACEMENT_BALANCER_H_

#include <atomic>
#include <optional>

#include "common/base/log.h"
#include "coord/placement/balance_plan.h"
#include "coord/placement/migrator.h"

namespace kestrelfs::coord {

// Gathers the MNodes' statistics, and starts the migrations that keep their shares even. The
// CoordinatorService owns it. Any thread may call Rebalance.
class Balancer {
 public:
  // With an `interval` of 0 it acts only when asked.
  Balancer(const MapStore& maps, MNodeClient& mnodes, Scheduler& scheduler, Migrator& migrator,
           Duration interval);

  absl::StatusOr<v1::BalancePlan> Rebalance(const v1::RebalanceOp& op, Instant deadline);

  // Rebalances if the counts of inodes call for that, and gives what it has changed. Without an
  // interval, one thread of its owner may call it.
  absl::StatusOr<v1::BalancePlan> Look();
  // While it is paused, it acts only when asked. Any thread may call it.
  void SetPaused(bool paused) { paused_ = paused; }

 private:
  absl::StatusOr<std::vector<Census>> TakeCensus(Instant deadline);

  const MapStore& maps_;
  MNodeClient& mnodes_;
  const Clock& clock_;
  Migrator& migrator_;
  std::atomic<bool> paused_ = false;

  // Of the thread that calls Look.
  FailureLog failures_;
  std::vector<uint64_t> last_counted_;
  Instant next_census_;
  std::optional<Periodic> thread_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_BALANCER_H_
