#include "coord/ops/admin.h"

#include <algorithm>
#include <utility>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rules/copies.h"
#include "common/rules/formats.h"

namespace kestrelfs::coord::ops {

namespace {

// The mount needs an inode id's top bit.
constexpr uint32_t kLastIdRange = INT16_MAX;

}  // namespace

absl::Status GiveNewIdRange(v1::ClusterMap& map, v1::ClusterMap::Group& group) {
  if (map.last_id_range() >= (map.catalog().shown() ? kLastIdRangeWithSnapshots : kLastIdRange))
    return Error(ENOSPC, "out of inode numbers");
  map.set_last_id_range(std::max(map.last_id_range(), kMaxGroups) + 1);
  group.set_id_range(map.last_id_range());
  return absl::OkStatus();
}

absl::Status Configure(MapStore& maps, const v1::ConfigureOp& op) {
  return maps.Update([&](v1::ClusterMap& map) {
    KFS_RETURN_IF_ERROR(rules::CheckPastFirstFormat(map, "spreading and scheduled backups"));
    if (op.spread() && map.has_coordinator() && map.spread().flows().empty())
      map.mutable_spread()->set_wanted(true);
    if (op.has_spread_bytes_per_second())
      map.mutable_spread()->set_bytes_per_second(op.spread_bytes_per_second());
    if (!op.has_backup_every_seconds()) return absl::OkStatus();
    if (map.storage().empty())
      return Error(EINVAL, "only a volume whose data is in a bucket has a schedule of backups");
    if (std::cmp_greater(op.backup_every_seconds(),
                         std::chrono::seconds(kMaxSchedulePeriod).count()))
      return Error(EINVAL, "a schedule makes at least one backup a year");
    v1::MetadataBackups& plan = *map.mutable_metadata_backups();
    // Nothing has kept the data of a backup from before a pause.
    if (plan.every_seconds() == 0) plan.clear_last_ns();
    plan.set_every_seconds(op.backup_every_seconds());
    return absl::OkStatus();
  });
}

absl::Status Drain(MapStore& maps, uint32_t store) {
  return maps.Update([&](v1::ClusterMap& map) {
    if (std::ranges::count(map.drained_stores(), store) > 0) return absl::OkStatus();
    const v1::ClusterMap::Store* const found = rules::FindStore(map, store);
    if (found == nullptr) return Error(ENOENT, Cat("there is no data node ", store));
    if (found->draining()) return absl::OkStatus();
    const auto others = std::ranges::count_if(map.stores(), [&](const auto& other) {
      return other.id() != store && !other.draining() &&
             other.state() != v1::ClusterMap::Store::LOST;
    });
    if (others < rules::WantedCopies(map)) {
      return Error(ENOSPC, Cat("that would leave ", others, " data nodes for ",
                               rules::WantedCopies(map), " copies; add one first"));
    }
    for (v1::ClusterMap::Store& candidate : *map.mutable_stores()) {
      if (candidate.id() == store) candidate.set_draining(true);
    }
    map.set_repair_round(map.repair_round() + 1);
    return absl::OkStatus();
  });
}

}  // namespace kestrelfs::coord::ops
