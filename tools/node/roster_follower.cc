#include "tools/node/roster_follower.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "absl/strings/str_join.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/node/etcd_member.h"
#include "tools/node/layout.h"

namespace kestrelfs::node {

RosterFollower::RosterFollower(const ClusterFile& file, const ClusterFile::Machine& own,
                               replication::Registry& registry, bool formed)
    : file_(file),
      own_(own),
      registry_(registry),
      formed_(formed),
      thread_(SystemScheduler(), std::chrono::milliseconds(500),
              [this](const StopSignal&) { failures_.Note("this machine waits", Look()); }) {}

std::optional<RosterFollower::News> RosterFollower::Take() {
  const MutexLock lock(mutex_);
  return std::exchange(news_, std::nullopt);
}

absl::Status RosterFollower::Enter(v1::Layout& layout) const {
  if (layout.machines().empty()) layout = FirstLayout(file_);
  if (std::ranges::count(layout.removed(), own_.id) > 0) return absl::OkStatus();
  auto& machines = *layout.mutable_machines();
  const auto found = std::ranges::find(machines, own_.host, &v1::Layout::Machine::host);
  if (found == machines.end() && machines.size() >= kMaxMachines)
    return Error(ENOSPC, Cat("a cluster has ", kMaxMachines, " machines at most"));
  v1::Layout::Machine& machine = found == machines.end() ? *machines.Add() : *found;
  machine.set_id(own_.id);
  machine.set_host(own_.host);
  machine.set_joined(true);
  AssignRoles(file_.settings.replicas(), layout);
  return absl::OkStatus();
}

absl::Status RosterFollower::Look() {
  News news;
  KFS_ASSIGN_OR_RETURN(news.roster, registry_.ReadRoster());
  v1::Layout& layout = news.roster.layout;
  const uint64_t volume = news.roster.settings.volume();
  if (volume != 0 && volume != file_.key.volume())
    return Error(ESTALE, "that etcd is another cluster's");
  if (volume == 0 && formed_)
    return Error(ESTALE,
                 "etcd has lost the cluster's records; are other machines on empty folders?");
  if (volume == 0 && !own_.founder) return Error(EAGAIN, "the cluster has not formed yet");
  formed_ |= volume != 0;

  const v1::Layout::Machine* const own = FindMachine(layout, own_.host);
  if ((own == nullptr || !own->joined()) && std::ranges::count(layout.removed(), own_.id) == 0) {
    KFS_ASSIGN_OR_RETURN(
        layout, registry_.ChangeLayout([this](v1::Layout& latest) { return Enter(latest); }));
  }
  if (volume == 0) {
    std::vector<std::string> absent;
    for (const v1::Layout::Machine& machine : layout.machines()) {
      if (!machine.joined()) absent.push_back(Printable(machine.host()));
    }
    if (!absent.empty())
      return Error(EAGAIN,
                   Cat("the cluster forms once there is a node on ", absl::StrJoin(absent, ", ")));
    const absl::Status created = registry_.CreateSettings(file_.settings);
    return ErrorNumber(created) == EEXIST ? absl::OkStatus() : created;
  }
  KFS_ASSIGN_OR_RETURN(const std::vector<etcd::Member> members, ListMembers(registry_.etcd()));
  news.in_etcd = std::ranges::any_of(members, [this](const etcd::Member& member) {
    return member.peer_urls(0) == file_.Url(own_.host, file_.ports.etcd_peers());
  });
  const MutexLock lock(mutex_);
  news_ = std::move(news);
  return absl::OkStatus();
}

}  // namespace kestrelfs::node
