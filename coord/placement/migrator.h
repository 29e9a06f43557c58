// Moves records to the MNodes that a new placement gives them, a window of keys at a time.
//
// clang-format off
// Invariants:
//  - A window is frozen only between transactions.
//  - Nothing moves until every MNode has stored the map that freezes it.
//  - Operations on the keys that move, and listings of their directories, wait meanwhile.
//  - Each window thaws under a map of its own before the next freezes, so nobody waits for two.
//  - A record is durable on its new owner before its old owner drops it.
//  - Each step may be repeated, so the stored map alone tells the next coordinator what is left.
// clang-format on
#ifndef KESTRELFS_COORD_PLACEMENT_MIGRATOR_H_
#define KESTRELFS_COORD_PLACEMENT_MIGRATOR_H_

#include "absl/functional/function_ref.h"
#include "common/base/fault_hook.h"
#include "common/threads/worker_pool.h"
#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"
#include "coord/txn/barrier.h"

namespace kestrelfs::coord {

// The CoordinatorService owns it, and raises `stop` before it destroys it. Thread-safe. The steps
// of a migration run on a thread of its own.
class Migrator {
 public:
  // Gets the map, and a migration to the present placement. It changes that, and may add groups.
  using Plan = absl::FunctionRef<absl::Status(v1::ClusterMap&, v1::Migration&)>;

  Migrator(MapStore& maps, MNodeClient& mnodes, Barrier& barrier, Scheduler& scheduler,
           StopSignal& stop, const FaultHook& faults)
      : maps_(maps),
        mnodes_(mnodes),
        barrier_(barrier),
        clock_(scheduler),
        stop_(stop),
        faults_(faults),
        thread_(scheduler, /*max_threads=*/1, /*max_queued=*/2) {}

  // Waits for its turn, and starts the migration unless that would change nothing.
  absl::Status Start(Plan plan, Instant deadline);

  // Goes on with the one in the map, if any.
  void Resume();

  // EBUSY if one is still under way at the deadline.
  absl::Status AwaitEnd(Instant deadline);

 private:
  absl::Status Step();
  absl::Status Freeze();
  absl::Status MoveWindow(const rpc::ClusterView& view);
  absl::Status Close(const rpc::ClusterView& view);
  absl::Status Finish(const rpc::ClusterView& view);
  absl::Status Advance(absl::FunctionRef<void(v1::ClusterMap&)> change);

  MapStore& maps_;
  MNodeClient& mnodes_;
  Barrier& barrier_;
  const Clock& clock_;
  StopSignal& stop_;
  const FaultHook& faults_;
  WorkerPool thread_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_MIGRATOR_H_
