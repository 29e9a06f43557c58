#ifndef KESTRELFS_COORD_STATE_MNODE_CLIENT_H_
#define KESTRELFS_COORD_STATE_MNODE_CLIENT_H_

#include <array>
#include <atomic>
#include <cstdint>
#include <memory>
#include <vector>

#include "absl/status/statusor.h"
#include "common/threads/periodic.h"
#include "coord/state/map_store.h"
#include "coord/state/step_batcher.h"

namespace kestrelfs::coord {

// How the coordinator calls the MNodes of the present map. The CoordinatorService owns it.
// Thread-safe. Each call waits on its caller's thread, and ends early once `stop` is raised.
class MNodeClient {
 public:
  MNodeClient(const MapStore& maps, Scheduler& scheduler, StopSignal& stop)
      : maps_(maps), clock_(scheduler), stop_(stop), batcher_(maps, scheduler) {}

  // Sends each operation once, and returns the results in order.
  // Those for a silent group fail at once.
  std::vector<rpc::ResultPtr> Send(std::vector<Addressed> ops, Instant deadline);

  // Sends each operation until it succeeds. Fails only if the coordinator stops.
  absl::StatusOr<std::vector<rpc::ResultPtr>> SendUntilDone(std::vector<Addressed> ops);

  // Sends it once to every group. Fails as FirstRefusal does.
  absl::StatusOr<std::vector<rpc::ResultPtr>> Broadcast(const v1::Op& op, Instant deadline);

  // Asks the key's owner for its inode, at once and in a message of its own.
  rpc::ResultPtr LookUp(KeyView key, Instant deadline);

  std::vector<Addressed> ToEveryGroup(const v1::Op& op) const;

  // Asks each group for a sign of life, and does not wait. Calls to one that gives none in time
  // fail, so that they keep no worker and no lock from the changes that do not need it.
  void Probe();
  // Fails if a group is silent.
  absl::Status CheckAllAnswer() const;

 private:
  class Pulse;

  // Null unless the group is silent.
  rpc::ResultPtr RefusalFor(uint32_t group) const;

  const MapStore& maps_;
  const Clock& clock_;
  StopSignal& stop_;
  // By group. The probes share it.
  const std::shared_ptr<std::array<std::atomic<bool>, kMaxGroups>> silent_ =
      std::make_shared<std::array<std::atomic<bool>, kMaxGroups>>();
  StepBatcher batcher_;
};

// The first failure. It is EBUSY if another try may succeed.
absl::Status FirstRefusal(const std::vector<rpc::ResultPtr>& results);

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_STATE_MNODE_CLIENT_H_
