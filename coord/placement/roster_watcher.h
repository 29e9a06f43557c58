#ifndef KESTRELFS_COORD_PLACEMENT_ROSTER_WATCHER_H_
#define KESTRELFS_COORD_PLACEMENT_ROSTER_WATCHER_H_

#include <mutex>

#include "common/base/log.h"
#include "common/replication/registry.h"
#include "coord/state/mnode_client.h"

namespace kestrelfs::coord {

// A group's primary and replicas, as the cluster map has them.
void Describe(const v1::Membership& membership, v1::ClusterMap::Group& group);

// Keeps the cluster map's servers as etcd has them, and makes the first map.
class RosterWatcher {
 public:
  RosterWatcher(State& state, replication::Registry& registry);

  // Why there is no map yet.
  absl::Status trouble();

 private:
  absl::Status Look();

  State& state_;
  replication::Registry& registry_;
  FailureLog failures_;
  std::mutex mutex_;
  absl::Status trouble_ = Error(EBUSY, "it is starting");
  Periodic thread_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_ROSTER_WATCHER_H_
