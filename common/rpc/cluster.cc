#include "common/rpc/cluster.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/rules/cluster_layout.h"

namespace kestrelfs::rpc {

ViewPtr Cluster::view() const {
  const MutexLock lock(mutex_);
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
        connector_, Channel::Target{place.shared(), kMNodeMethod, credentials_, volume});
  const Channel::Target target{place.primary(), kMNodeMethod, credentials_,
                               volume,          group,        on_stall_};
  view.links_.push_back({max_ops_ ? std::make_shared<Channel>(connector_, target, *max_ops_)
                                  : std::make_shared<Channel>(connector_, target, shared),
                         std::make_shared<Channel>(connector_, target)});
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
    readers.push_back(
        kept != before.end()
            ? *kept
            : std::make_shared<Reader>(
                  connector_, Channel::Target{replica.address(), kMNodeMethod, credentials_,
                                              view.map().volume(), group}));
  }
}

void Cluster::AddCoordinator(ClusterView& view) const {
  const std::string& address = view.map().coordinator().primary();
  if (view_ != nullptr && address == view_->map().coordinator().primary()) {
    view.coordinator_ = view_->coordinator_;
  } else if (!address.empty()) {
    view.coordinator_ =
        std::make_shared<Channel>(connector_, Channel::Target{address,
                                                              kCoordinatorMethod,
                                                              credentials_,
                                                              view.map().volume(),
                                                              {},
                                                              on_stall_,
                                                              /*only_when_used=*/true});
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
  KFS_RETURN_IF_ERROR(rules::CheckMap(map));
  const MutexLock lock(mutex_);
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
