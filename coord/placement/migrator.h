// Moves records to the MNodes that a new placement gives them, a window of keys at a time.
// Invariants:
//  - A window is frozen only between transactions, and nothing moves until every MNode has stored
//  the
//    map that freezes it. Operations on the keys that move, and listings of their directories,
//    wait.
//  - Each window thaws under a map of its own before the next freezes, so nobody waits for two.
//  - A record is durable on its new owner before its old owner drops it, and each step may be
//    repeated. The stored map alone therefore tells the next coordinator what is left to do.
#ifndef KESTRELFS_COORD_PLACEMENT_MIGRATOR_H_
#define KESTRELFS_COORD_PLACEMENT_MIGRATOR_H_

#include "absl/functional/function_ref.h"
#include "common/threads/worker_pool.h"
#include "coord/state/mnode_client.h"

namespace kestrelfs::coord {

// Thread-safe.
class Migrator {
 public:
  // Gets the map, and a migration to the present placement. It changes that, and may add groups.
  using Plan = absl::FunctionRef<absl::Status(v1::ClusterMap&, v1::Migration&)>;

  explicit Migrator(State& state) : state_(state) {}

  // Waits for its turn, and starts the migration unless that would change nothing.
  absl::Status Start(Plan plan, Instant deadline);

  // Goes on with the one in the map, if any.
  void Resume();

  // EBUSY if one is still under way at the deadline.
  absl::Status AwaitEnd(Instant deadline);

 private:
  absl::Status Step();
  absl::Status Freeze(const rpc::ClusterView& view);
  absl::Status MoveWindow(const rpc::ClusterView& view);
  absl::Status Close(const rpc::ClusterView& view);
  absl::Status Finish(const rpc::ClusterView& view);
  absl::Status Advance(absl::FunctionRef<void(v1::ClusterMap&)> change);

  State& state_;
  WorkerPool thread_{1, 2};
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_MIGRATOR_H_
