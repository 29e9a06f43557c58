#include "coord/ops/admin.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rules/copies.h"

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
