#include "coord/ops/upkeep.h"

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rules/catalog.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "coord/ops/admin.h"

namespace kestrelfs::coord::ops {

namespace {

absl::Status CheckEmpty(MNodeClient& mnodes, Instant deadline) {
  v1::Op op;
  op.mutable_stats();
  KFS_ASSIGN_OR_RETURN(const std::vector<rpc::ResultPtr> results, mnodes.Broadcast(op, deadline));
  uint64_t inodes = 0;
  uint64_t deleted = 0;
  for (const rpc::ResultPtr& result : results) {
    inodes += result->stats().inodes();
    deleted += result->stats().pending_reclaim() + result->stats().versions();
  }
  if (inodes > 1) return Error(ENOTEMPTY, "a backup can be restored only into an empty volume");
  // Their ids may be in the backup too.
  return deleted > 0 ? Error(EBUSY, "deleted files are still being reclaimed") : absl::OkStatus();
}

// The volume is empty, so no record has to move for them.
absl::Status AdoptPlacement(const v1::RestoreOp& op, v1::ClusterMap& map) {
  const auto groups = static_cast<uint32_t>(map.groups_size());
  for (const v1::Exception& saved : op.exceptions()) {
    auto& all = *map.mutable_exceptions();
    const auto own = std::ranges::find(all, saved.name(), &v1::Exception::name);
    if (own == all.end() && std::cmp_greater_equal(all.size(), kMaxExceptions)) continue;
    ((own == all.end() ? *all.Add() : *own) = saved).set_group(saved.group() % groups);
  }
  if (op.pins_size() > kMaxPins) return Error(EINVAL, "the backup has too many pins");
  if (!op.pins().empty()) *map.mutable_pins() = op.pins();
  for (v1::Pin& pin : *map.mutable_pins()) {
    if (pin.lineage().empty()) return Error(EINVAL, "a pin in the backup is malformed");
    pin.set_group(pin.group() % groups);
  }
  map.set_placement_version(map.placement_version() + 1);
  return rules::CheckMap(map);
}

// A backup keeps its inode ids, so new ones must come from other ranges.
absl::Status MakeWayFor(const v1::RestoreOp& op, v1::ClusterMap& map) {
  if (map.has_migration()) return BeingMoved();
  map.set_last_id_range(std::max(map.last_id_range(), op.last_id_range()));
  for (v1::ClusterMap::Group& group : *map.mutable_groups())
    KFS_RETURN_IF_ERROR(GiveNewIdRange(map, group));
  KFS_RETURN_IF_ERROR(AdoptPlacement(op, map));
  if (map.metadata_backups().recover())
    map.mutable_metadata_backups()->set_every_seconds(op.backup_every_seconds());
  *map.mutable_quotas() = op.quotas();
  for (const v1::Quota& quota : op.quotas())
    map.set_last_quota(std::max(map.last_quota(), quota.id()));
  for (const std::string& url : op.linked_prefixes())
    KFS_RETURN_IF_ERROR(rules::AddLinkedPrefix(url, map));
  return absl::OkStatus();
}

// The epoch never goes back, so that no snapshot to come has the number of an earlier one.
absl::Status AdoptCatalog(const v1::Catalog& saved, v1::Catalog& catalog) {
  uint64_t last = 0;
  for (const v1::Snapshot& snapshot : saved.snapshots()) {
    if (snapshot.number() <= last || snapshot.number() > saved.epoch() || snapshot.pending())
      return Error(EINVAL, "the backup's snapshots are out of order");
    last = snapshot.number();
  }
  if (saved.ByteSizeLong() > kMaxCatalogBytes) return Error(EINVAL, "that is no backup");
  const uint64_t epoch = std::max(catalog.epoch(), saved.epoch());
  catalog = saved;
  catalog.set_epoch(epoch);
  return absl::OkStatus();
}

}  // namespace

absl::Status Upkeep::TakeSnapshot(const v1::SnapshotOp& op, Instant deadline, v1::Result& result) {
  if (op.step() != v1::SnapshotOp::TAKE) return Error(EINVAL, "that step is for the MNodes");
  auto step = [&](v1::SnapshotOp::Step which) {
    v1::Op next;
    next.mutable_snapshot()->set_id(op.id());
    next.mutable_snapshot()->set_step(which);
    return mnodes_.Broadcast(next, std::min(deadline, clock_.Now() + std::chrono::seconds(2)))
        .status();
  };
  // Nothing is frozen for the sake of a group that is down.
  v1::Op stats;
  stats.mutable_stats();
  KFS_RETURN_IF_ERROR(mnodes_.Broadcast(stats, deadline).status());
  return barrier_.RunAlone([&] {
    *result.mutable_map() = maps_.view()->map();
    if (result.map().has_migration()) return BeingMoved();
    absl::Status status = step(v1::SnapshotOp::FREEZE);
    if (status.ok()) status = step(v1::SnapshotOp::TAKE);
    if (!status.ok()) step(v1::SnapshotOp::RELEASE).IgnoreError();  // Both lapse by themselves too.
    return status;
  });
}

absl::Status Upkeep::RaiseSweepFloor(uint32_t floor, Instant deadline) {
  if (maps_.view()->map().metadata_backups().recover())
    return Error(EINVAL, "the metadata is not back from the bucket yet, so nothing was deleted");
  if (floor > clock_.WallNanos() / std::nano::den)
    return Error(EINVAL, "the data nodes' clocks are ahead of the coordinator's");
  KFS_RETURN_IF_ERROR(maps_.Update([&](v1::ClusterMap& map) {
    map.set_sweep_floor(std::max(map.sweep_floor(), floor));
    return absl::OkStatus();
  }));
  return mnodes_.Broadcast(maps_.PushMapOp(), deadline).status();
}

absl::Status Upkeep::ForgetDirectories(const v1::InvalidateOp& op, Instant deadline) {
  return barrier_.RunAlone([&] {
    v1::Op invalidate;
    *invalidate.mutable_invalidate()->mutable_keys() = op.keys();
    for (const v1::Key& key : op.keys()) directories_.Erase(rules::ViewOf(key));
    return mnodes_.Broadcast(invalidate, deadline).status();
  });
}

absl::Status Upkeep::Restore(const v1::RestoreOp& op, Instant deadline) {
  if (op.backup() == 0 || op.quotas_size() > kMaxQuotas) return Error(EINVAL, "that is no backup");
  const uint64_t restoring = maps_.view()->map().restoring();
  if (restoring != op.backup() && !op.finished()) {
    if (!maps_.view()->catalog().snapshots().empty())
      return Error(ENOTEMPTY, "a backup can be restored only into a volume without snapshots");
    if (op.catalog().epoch() > 0) KFS_RETURN_IF_ERROR(rules::CheckMayShare(maps_.view()->map()));
    if (!op.linked_prefixes().empty())
      KFS_RETURN_IF_ERROR(rules::CheckPastFirstFormat(maps_.view()->map(), "linked files"));
    KFS_RETURN_IF_ERROR(CheckEmpty(mnodes_, deadline));
    KFS_RETURN_IF_ERROR(maps_.Update([&](v1::ClusterMap& map) { return MakeWayFor(op, map); }));
    KFS_RETURN_IF_ERROR(mnodes_.Broadcast(maps_.PushMapOp(), deadline).status());
    KFS_RETURN_IF_ERROR(CheckEmpty(mnodes_, deadline));
  }
  if (op.finished()) {
    v1::InvalidateOp root;
    root.add_keys();
    KFS_RETURN_IF_ERROR(ForgetDirectories(root, deadline));
  }
  KFS_RETURN_IF_ERROR(maps_.Update([&](v1::ClusterMap& map) {
    if (map.restoring() != op.backup() && !op.finished())
      KFS_RETURN_IF_ERROR(AdoptCatalog(op.catalog(), *map.mutable_catalog()));
    map.set_restoring(op.finished() ? 0 : op.backup());
    return absl::OkStatus();
  }));
  return mnodes_.Broadcast(maps_.PushMapOp(), deadline).status();
}

}  // namespace kestrelfs::coord::ops
