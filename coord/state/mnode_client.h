#ifndef KESTRELFS_COORD_STATE_MNODE_CLIENT_H_
#define KESTRELFS_COORD_STATE_MNODE_CLIENT_H_

#include <cstdint>
#include <memory>
#include <mutex>
#include <vector>

#include "common/base/fault_hook.h"
#include "common/base/limits.h"
#include "common/rpc/cluster.h"
#include "common/rpc/server_resources.h"
#include "common/rules/directory_cache.h"
#include "common/threads/periodic.h"
#include "coord/state/journal.h"
#include "coord/state/quotas.h"
#include "coord/state/step_batcher.h"
#include "coord/txn/lock_table.h"

namespace kestrelfs::coord {

// What the coordinator's operations share.
struct State {
  State(rpc::ServerResources& resources, std::unique_ptr<Journal> journal, FaultHook faults)
      : resources(resources), journal(std::move(journal)), faults(std::move(faults)) {}

  // Sends each operation once, and returns the results in order.
  std::vector<rpc::ResultPtr> Send(std::vector<Addressed> ops, Instant deadline) {
    return courier.Send(std::move(ops), deadline, stop);
  }

  // Sends each operation until it succeeds. Fails only if the coordinator stops.
  absl::StatusOr<std::vector<rpc::ResultPtr>> Insist(std::vector<Addressed> ops);

  // Sends it once to every group. Fails as FirstRefusal does.
  absl::StatusOr<std::vector<rpc::ResultPtr>> Broadcast(const v1::Op& op, Instant deadline);

  std::vector<Addressed> ToEveryGroup(const v1::Op& op) const;

  // Runs `change` on the cluster map, which is empty at first. If that changes it, stores it under
  // the next version, and hands it to the MNodes and clients.
  absl::Status Amend(absl::FunctionRef<absl::Status(v1::ClusterMap&)> change);

  // Runs `step` at a moment when no transaction is in progress. EBUSY if none comes soon.
  absl::Status Exclusively(absl::FunctionRef<absl::Status()> step);

  v1::Op PushMapOp() const;
  v1::Op FenceOp() const;

  rpc::ServerResources& resources;
  const std::unique_ptr<Journal> journal;
  const FaultHook faults;
  StopSignal stop;
  rpc::EventLoop loop;
  rpc::Cluster cluster{loop, resources.authority.credentials()};
  StepBatcher courier{cluster};
  LockTable locks;
  Quotas quotas{*this};
  std::mutex map_mutex;

  // An entry is added only under a lock on its key, and erased under the exclusive one.
  std::mutex directories_mutex;
  DirectoryCache directories{kDefaultReplicaBytes};
};

// The first failure. It is EBUSY if another try may succeed.
absl::Status FirstRefusal(const std::vector<rpc::ResultPtr>& results);

// A transaction never waits for a migration, whose next step waits for all transactions.
inline absl::Status BeingMoved() { return Error(EBUSY, "the files are being moved"); }

// The exclusive lock on the root, which every transaction shares.
inline LockTable::Request WholeNamespace() {
  return {{KeyView{}.Encode(), LockTable::Mode::kExclusive}};
}

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_STATE_MNODE_CLIENT_H_
