// Takes named snapshots. docs/snapshot-protocol.md has the steps.
//
// clang-format off
// Invariants:
//  - No transaction runs meanwhile, and no window of a migration is on its way.
//  - A snapshot is pending until every MNode has said that it stood still until it had the epoch.
//  - One that is pending outside Take has failed. Its number is never used again.
// clang-format on
#ifndef KESTRELFS_COORD_OPS_SNAPSHOT_TAKER_H_
#define KESTRELFS_COORD_OPS_SNAPSHOT_TAKER_H_

#include "common/base/fault_hook.h"
#include "common/rules/access.h"
#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"
#include "coord/txn/barrier.h"

namespace kestrelfs::coord::ops {

// The CoordinatorService owns it. It has no state, and any thread may call it. EBUSY means that a
// call may be made again.
class SnapshotTaker {
 public:
  // May refuse a snapshot, given the catalog that it would join.
  using Admit = absl::FunctionRef<absl::Status(const v1::Catalog&)>;

  SnapshotTaker(MapStore& maps, MNodeClient& mnodes, Barrier& barrier, Scheduler& scheduler,
                StopSignal& stop, const FaultHook& faults)
      : maps_(maps),
        mnodes_(mnodes),
        barrier_(barrier),
        scheduler_(scheduler),
        stop_(stop),
        faults_(faults) {}

  // Sets the snapshot's path, key, top and gates. EPERM unless the directory is the caller's.
  absl::Status Describe(std::string_view path, const Caller& caller, Instant deadline,
                        v1::Snapshot& snapshot);
  // `snapshot` comes with its name, nonce and schedule. The MNodes may not know the outcome yet.
  absl::Status Take(std::string_view path, const Caller& caller, Admit admit, Instant deadline,
                    v1::Snapshot& snapshot);
  // Drops what a failed Take has left, if anything.
  absl::Status Tidy();

 private:
  absl::Status TellAll(const v1::Op& op, Instant deadline);
  absl::Status DropPending();
  absl::Status AwaitWindow(Instant deadline);
  absl::Status CheckNameIsFree(Instant deadline);
  // With every MNode paused.
  absl::Status BeginEpoch(Admit admit, Instant deadline, v1::Snapshot& snapshot);

  MapStore& maps_;
  MNodeClient& mnodes_;
  Barrier& barrier_;
  Scheduler& scheduler_;
  StopSignal& stop_;
  const FaultHook& faults_;
};

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_SNAPSHOT_TAKER_H_
