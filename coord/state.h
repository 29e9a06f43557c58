#ifndef KESTRELFS_COORD_STATE_H_
#define KESTRELFS_COORD_STATE_H_

#include <cstdint>
#include <memory>
#include <mutex>
#include <vector>

#include "common/directory_cache.h"
#include "common/fault_hook.h"
#include "common/limits.h"
#include "common/periodic.h"
#include "coord/courier.h"
#include "coord/journal.h"
#include "coord/lock_table.h"
#include "rpc/cluster.h"

namespace kestrelfs::coord {

// What the coordinator's operations share.
struct State {
  State(std::unique_ptr<Journal> journal, FaultHook faults)
      : journal(std::move(journal)), faults(std::move(faults)) {}

  // Sends each operation once, and returns the results in order.
  std::vector<rpc::ResultPtr> Send(std::vector<Addressed> ops, Instant deadline) {
    return courier.Send(std::move(ops), deadline, stop);
  }

  // Sends each operation until it succeeds, and passes the results to `take`. Fails only if the
  // coordinator stops.
  absl::Status Insist(std::vector<Addressed> ops,
                      const std::function<void(const rpc::ResultPtr&)>& take = nullptr);

  std::vector<Addressed> ToEveryGroup(const v1::Op& op) const;

  // Stores the map under the next version, and starts to hand it to clients.
  absl::Status Publish(v1::ClusterMap map);

  v1::Op PushMapOp() const;
  v1::Op FenceOp() const;

  const std::unique_ptr<Journal> journal;
  const FaultHook faults;
  StopSignal stop;
  rpc::EventLoop loop;
  rpc::Cluster cluster{loop};
  Courier courier{cluster};
  LockTable locks;

  // An entry is added only under a lock on its key, and erased under the exclusive one.
  std::mutex directories_mutex;
  DirectoryCache directories{kDefaultReplicaBytes};
};

// The exclusive lock on the root, which every transaction shares.
inline LockTable::Request WholeNamespace() {
  return {{KeyView{}.Encode(), LockTable::Mode::kExclusive}};
}

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_STATE_H_
