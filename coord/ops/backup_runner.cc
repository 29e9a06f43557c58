#include "coord/ops/backup_runner.h"

#include <algorithm>
#include <cstdlib>
#include <utility>

namespace kestrelfs::coord::ops {

BackupRunner::BackupRunner(MapStore& maps, MNodeClient& mnodes, Scheduler& scheduler,
                           BackupAgent agent)
    : maps_(maps),
      mnodes_(mnodes),
      clock_(scheduler),
      agent_(std::move(agent)),
      thread_(scheduler, std::chrono::milliseconds(250), [this](const StopSignal& stop) {
        const rpc::ViewPtr view = maps_.view();
        if (view == nullptr) return;
        if (!IsDue(view->map())) failing_ = false;
        if (!IsDue(view->map()) || clock_.Now() < next_try_) return;
        const bool recover = view->map().metadata_backups().recover();
        const Instant start = clock_.Now();
        const absl::Status status = recover ? Recover(stop) : BackUp(stop);
        if (stop.stopped()) return;
        failures_.Note(recover ? "cannot recover the metadata" : "cannot back up the metadata",
                       status);
        failing_ = !status.ok();
        if (failing_) next_try_ = clock_.Now() + (clock_.Now() - start) + std::chrono::seconds(2);
      }) {}

// A clock that was set back must not hold it up.
bool BackupRunner::IsDue(const v1::ClusterMap& map) const {
  const v1::MetadataBackups& plan = map.metadata_backups();
  return plan.recover() ||
         (plan.every_seconds() != 0 && map.restoring() == 0 && !map.has_migration() &&
          Duration(std::abs(clock_.WallNanos() - plan.last_ns())) >=
              std::chrono::seconds(plan.every_seconds()));
}

absl::Status BackupRunner::BackUp(const StopSignal& stop) {
  const Instant deadline = clock_.Now() + kDefaultTimeout;
  KFS_RETURN_IF_ERROR(mnodes_.Broadcast(maps_.PushMapOp(), deadline).status());
  v1::Op op;
  op.mutable_stats();
  KFS_ASSIGN_OR_RETURN(const std::vector<rpc::ResultPtr> results, mnodes_.Broadcast(op, deadline));
  int64_t begun_ns = clock_.WallNanos();
  for (const rpc::ResultPtr& result : results)
    begun_ns = std::min(begun_ns, result->stats().time_ns());
  KFS_RETURN_IF_ERROR(agent_(/*recover=*/false, stop));
  return maps_.Update([&](v1::ClusterMap& map) {
    map.mutable_metadata_backups()->set_last_ns(begun_ns);
    return absl::OkStatus();
  });
}

absl::Status BackupRunner::Recover(const StopSignal& stop) {
  if (maps_.view()->map().restoring() != 0) KFS_RETURN_IF_ERROR(agent_(/*recover=*/true, stop));
  return maps_.Update([](v1::ClusterMap& map) {
    map.mutable_metadata_backups()->clear_recover();
    return absl::OkStatus();
  });
}

void BackupRunner::Report(const v1::ClusterMap& map, MetricsReport& report) const {
  const v1::MetadataBackups& plan = map.metadata_backups();
  report.Gauge("coordinator_backup_failing", "1 if the last backup of the metadata has failed", {},
               failing_ ? 1 : 0);
  if (plan.every_seconds() == 0 || plan.last_ns() == 0) return;
  report.Gauge("coordinator_backup_age_seconds", "Of the metadata that is in the bucket", {},
               static_cast<double>(clock_.WallNanos() - plan.last_ns()) / std::nano::den);
}

}  // namespace kestrelfs::coord::ops
