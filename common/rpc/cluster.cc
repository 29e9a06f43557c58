#include "common/rpc/cluster.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::rpc {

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

ClusterView::ClusterView(const v1::ClusterMap& map) : map_(map), placement_(PlacementOf(map)) {
  if (map.has_migration()) target_ = PlacementOf(map.migration());
}

absl::StatusOr<ViewPtr> ClusterView::Unconnected(const v1::ClusterMap& map) {
  KFS_RETURN_IF_ERROR(CheckMap(map));
  return ViewPtr(new ClusterView(map));
}

uint32_t ClusterView::FinalLockKeeper(uint64_t inode_id) const {
  return target_ ? map_.migration().slots(static_cast<int>(inode_id % kRingSlots))
                 : LockKeeper(inode_id);
}

bool ClusterView::IsMoving(KeyView key) const {
  return target_ && key < ViewOf(map_.migration().frozen_below()) && Owner(key) != FinalOwner(key);
}

bool ClusterView::IsMovingUnder(uint64_t directory) const {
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

ViewPtr Cluster::view() const {
  const std::lock_guard lock(mutex_);
  return view_;
}

void Cluster::AddLink(uint32_t group, ClusterView& view) const {
  const v1::ClusterMap::Group& place = view.map().groups(static_cast<int>(group));
  const uint64_t volume = view.map().volume();
  std::shared_ptr<Channel>& shared = view.shared_[place.shared()];
  if (view_ != nullptr && group < view_->groups()) {
    const v1::ClusterMap::Group& before = view_->map().groups(static_cast<int>(group));
    if (before.primary() == place.primary() && before.shared() == place.shared()) {
      shared = view_->shared_.at(place.shared());
      return view.links_.push_back(view_->links_[group]);
    }
  }
  if (shared == nullptr && !place.shared().empty())
    shared = std::make_shared<Channel>(
        loop_, Channel::Target{place.shared(), kMNodeMethod, passport_, volume});
  const Channel::Target target{place.primary(), kMNodeMethod, passport_, volume, group, on_stall_};
  view.links_.push_back({max_ops_ ? std::make_shared<Channel>(loop_, target, *max_ops_)
                                  : std::make_shared<Channel>(loop_, target, shared),
                         std::make_shared<Channel>(loop_, target)});
}

void Cluster::AddReaders(uint32_t group, ClusterView& view) const {
  const v1::ClusterMap::Group& place = view.map().groups(static_cast<int>(group));
  std::span<const std::shared_ptr<Reader>> before;
  if (view_ != nullptr && group < view_->groups()) before = view_->readers(group);
  std::vector<std::shared_ptr<Reader>>& readers = view.readers_.emplace_back();
  for (const v1::ClusterMap::Replica& replica : place.replicas()) {
    if (replica.address() == place.primary() || !(replica.in_sync() || replica.learner())) continue;
    const auto kept = std::ranges::find_if(
        before, [&](const auto& old) { return old->channel.address() == replica.address(); });
    readers.push_back(kept != before.end()
                          ? *kept
                          : std::make_shared<Reader>(
                                loop_, Channel::Target{replica.address(), kMNodeMethod, passport_,
                                                       view.map().volume(), group}));
  }
}

void Cluster::AddCoordinator(ClusterView& view) const {
  const std::string& address = view.map().coordinator().primary();
  if (view_ != nullptr && address == view_->map().coordinator().primary()) {
    view.coordinator_ = view_->coordinator_;
  } else if (!address.empty()) {
    view.coordinator_ = std::make_shared<Channel>(
        loop_, Channel::Target{
                   address, kCoordinatorMethod, passport_, view.map().volume(), {}, on_stall_});
  }
}

// A call that waits for a server that hangs would otherwise use up all its time there.
void Cluster::RetireLinks(const ClusterView& successor) const {
  for (uint32_t group = 0; group < view_->groups(); ++group) {
    if (group < successor.groups() && &successor.mnode(group) == &view_->mnode(group)) continue;
    view_->mnode(group).Retire();
    view_->lookups(group).Retire();
  }
  Channel* const coordinator = view_->coordinator();
  if (coordinator != nullptr && coordinator != successor.coordinator()) coordinator->Retire();
}

absl::Status Cluster::Adopt(const v1::ClusterMap& map) {
  KFS_RETURN_IF_ERROR(CheckMap(map));
  const std::lock_guard lock(mutex_);
  if (view_ != nullptr) {
    if (map.volume() != view_->map().volume()) return Error(ESTALE, "it now serves another volume");
    if (map.version() <= view_->map().version()) return absl::OkStatus();
  }
  std::shared_ptr<ClusterView> view(new ClusterView(map));
  for (uint32_t group = 0; group < view->groups(); ++group) {
    AddLink(group, *view);
    AddReaders(group, *view);
  }
  AddCoordinator(*view);
  if (view_ != nullptr) RetireLinks(*view);
  view_ = std::move(view);
  return absl::OkStatus();
}

}  // namespace kestrelfs::rpc
