// Runs the cluster map's MetadataBackups.
//
// clang-format off
// Invariants:
//  - Every MNode knows of the schedule before a backup begins.
//  - `last_ns` is no later than any MNode's clock was before the newest whole backup began.
//  - So all that this backup names is still in the bucket, since nothing deleted since is reclaimed.
// clang-format on

#ifndef KESTRELFS_COORD_OPS_BACKUP_RUNNER_H_
#define KESTRELFS_COORD_OPS_BACKUP_RUNNER_H_

#include <atomic>
#include <functional>

#include "common/base/log.h"
#include "common/base/metrics.h"
#include "common/threads/periodic.h"
#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"

namespace kestrelfs::coord::ops {

// Acts as a client, which a server cannot: it puts the volume's metadata into its bucket, or with
// `recover` brings that back. It gives up when `stop` is raised.
using BackupAgent = std::function<absl::Status(bool recover, const StopSignal& stop)>;

// The CoordinatorService owns it. All but Report runs on a thread of its own.
class BackupRunner {
 public:
  BackupRunner(MapStore& maps, MNodeClient& mnodes, Scheduler& scheduler, BackupAgent agent);

  void Report(const v1::ClusterMap& map, MetricsReport& report) const;

 private:
  bool IsDue(const v1::ClusterMap& map) const;
  absl::Status BackUp(const StopSignal& stop);
  absl::Status Recover(const StopSignal& stop);

  MapStore& maps_;
  MNodeClient& mnodes_;
  const Clock& clock_;
  const BackupAgent agent_;
  std::atomic<bool> failing_ = false;
  Instant next_try_;
  FailureLog failures_;
  Periodic thread_;
};

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_BACKUP_RUNNER_H_
