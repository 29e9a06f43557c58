#include "common/rules/cluster_layout.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::rules {

namespace {

// `Layout` is a cluster map or a migration.
template <typename Layout>
Placement PlacementOf(const Layout& layout) {
  Placement placement({layout.slots().begin(), layout.slots().end()});
  for (const v1::Exception& exception : layout.exceptions()) {
    if (exception.kind() == v1::Exception::PATH_WALK) {
      placement.AddPathWalk(exception.name());
    } else {
      placement.AddOverride(exception.name(), exception.group());
    }
  }
  for (const v1::Pin& pin : layout.pins())
    placement.AddPin({pin.number(), pin.group()}, pin.path(),
                     {pin.directories().data(), static_cast<size_t>(pin.directories_size())});
  return placement;
}

template <typename Layout>
bool IsSound(const Layout& layout, uint32_t groups) {
  auto known = [&](uint32_t group) { return group < groups; };
  auto sound = [&](const v1::Exception& exception) {
    return exception.kind() == v1::Exception::PATH_WALK ||
           (exception.kind() == v1::Exception::OVERRIDE && known(exception.group()));
  };
  return layout.slots_size() == kRingSlots &&
         std::ranges::all_of(
             layout.pins(),
             [&](const v1::Pin& pin) { return known(pin.group()) && !pin.lineage().empty(); }) &&
         std::all_of(layout.slots().begin(), layout.slots().end(), known) &&
         std::all_of(layout.exceptions().begin(), layout.exceptions().end(), sound);
}

}  // namespace

ClusterLayout::ClusterLayout(const v1::ClusterMap& map) : map_(map), placement_(PlacementOf(map)) {
  if (map.has_migration()) target_ = PlacementOf(map.migration());
  for (int i = 0; i < catalog().snapshots_size(); ++i) {
    if (!catalog().snapshots(i).pending()) snapshots_[catalog().snapshots(i).name()] = i;
  }
}

const v1::Snapshot* ClusterLayout::FindSnapshot(std::string_view name) const {
  const auto found = snapshots_.find(name);
  return found == snapshots_.end() ? nullptr : &catalog().snapshots(found->second);
}

const v1::Snapshot* ClusterLayout::FindSnapshot(uint64_t number) const {
  const auto& all = catalog().snapshots();
  const auto found = std::ranges::lower_bound(all, number, {}, &v1::Snapshot::number);
  return found == all.end() || found->number() != number || found->pending() ? nullptr : &*found;
}

uint32_t ClusterLayout::FinalLockKeeper(uint64_t inode_id) const {
  return target_ ? map_.migration().slots(static_cast<int>(inode_id % kRingSlots))
                 : LockKeeper(inode_id);
}

bool ClusterLayout::IsMoving(KeyView key) const {
  return target_ && key < ViewOf(map_.migration().frozen_below()) && Owner(key) != FinalOwner(key);
}

bool ClusterLayout::IsMovingUnder(uint64_t directory) const {
  const v1::Migration& migration = map_.migration();
  return migration.has_frozen_below() && migration.moved_below().parent() <= directory &&
         directory <= migration.frozen_below().parent();
}

absl::Status CheckMap(const v1::ClusterMap& map) {
  const uint32_t groups = map.groups_size();
  const v1::Migration& migration = map.migration();
  if (groups <= kMaxGroups && !map.stores().empty() && IsSound(map, groups) &&
      (!map.has_migration() ||
       (migration.groups() <= groups && IsSound(migration, migration.groups())))) {
    return absl::OkStatus();
  }
  return Error(EPROTO, "the cluster map is malformed, or needs a newer KestrelFS");
}

}  // namespace kestrelfs::rules
