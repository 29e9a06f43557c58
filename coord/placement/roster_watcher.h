#ifndef KESTRELFS_COORD_PLACEMENT_ROSTER_WATCHER_H_
#define KESTRELFS_COORD_PLACEMENT_ROSTER_WATCHER_H_

#include "common/base/log.h"
#include "common/base/mutex.h"
#include "common/replication/registry.h"
#include "common/threads/periodic.h"
#include "coord/state/map_store.h"

namespace kestrelfs::coord {

// A group's primary and replicas, as the cluster map has them.
void Describe(const v1::Membership& membership, v1::ClusterMap::Group& group);

// Keeps the cluster map's servers as etcd has them, and makes the first map, on a thread of its
// own. The CoordinatorService owns it. Thread-safe.
class RosterWatcher {
 public:
  RosterWatcher(MapStore& maps, Scheduler& scheduler, replication::Registry& registry);

  // Why there is no map yet.
  absl::Status trouble();

 private:
  absl::Status Look();

  MapStore& maps_;
  replication::Registry& registry_;
  FailureLog failures_;
  Mutex mutex_;
  absl::Status trouble_ ABSL_GUARDED_BY(mutex_) = Error(EBUSY, "it is starting");
  Periodic thread_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_ROSTER_WATCHER_H_
