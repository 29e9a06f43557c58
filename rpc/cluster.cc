#include "rpc/cluster.h"

#include <algorithm>

#include "common/limits.h"
#include "common/status.h"

namespace kestrelfs::rpc {

ClusterView::ClusterView(const v1::ClusterMap& map)
    : map_(map), placement_({map.slots().begin(), map.slots().end()}) {
  for (const v1::Exception& exception : map.exceptions()) {
    if (exception.kind() == v1::Exception::PATH_WALK) {
      placement_.AddPathWalk(exception.name());
    } else {
      placement_.AddOverride(exception.name(), exception.group());
    }
  }
}

bool ClusterView::IsMoving(std::string_view name) const {
  const auto& names = map_.moving_names();
  return std::find(names.begin(), names.end(), name) != names.end();
}

absl::Status CheckMap(const v1::ClusterMap& map) {
  const uint32_t groups = map.groups_size();
  auto known = [&](uint32_t group) { return group < groups; };
  auto sound = [&](const v1::Exception& exception) {
    return exception.kind() == v1::Exception::PATH_WALK ||
           (exception.kind() == v1::Exception::OVERRIDE && known(exception.group()));
  };
  if (groups <= kMaxGroups && map.slots_size() == kRingSlots && !map.stores().empty() &&
      std::all_of(map.slots().begin(), map.slots().end(), known) &&
      std::all_of(map.exceptions().begin(), map.exceptions().end(), sound)) {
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
    shared =
        std::make_shared<Channel>(loop_, Channel::Target{place.shared(), kMNodeMethod, volume});
  const Channel::Target target{place.primary(), kMNodeMethod, volume, group};
  view.links_.push_back({max_ops_ ? std::make_shared<Channel>(loop_, target, *max_ops_)
                                  : std::make_shared<Channel>(loop_, target, shared),
                         std::make_shared<Channel>(loop_, target)});
}

absl::Status Cluster::Adopt(const v1::ClusterMap& map) {
  KFS_RETURN_IF_ERROR(CheckMap(map));
  const std::lock_guard lock(mutex_);
  if (view_ != nullptr) {
    if (map.volume() != view_->map().volume()) return Error(ESTALE, "it now serves another volume");
    if (map.version() <= view_->map().version()) return absl::OkStatus();
  }
  std::shared_ptr<ClusterView> view(new ClusterView(map));
  for (uint32_t group = 0; group < view->groups(); ++group) AddLink(group, *view);
  view_ = std::move(view);
  return absl::OkStatus();
}

}  // namespace kestrelfs::rpc
