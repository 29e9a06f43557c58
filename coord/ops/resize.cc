#include "coord/ops/resize.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rules/placement.h"
#include "coord/ops/admin.h"
#include "coord/placement/roster_watcher.h"

namespace kestrelfs::coord::ops {

namespace {

// An earlier group of that number may have left members in sync that will never come back. Its
// records have all moved, so any replica may start it afresh.
v1::Membership Afresh(v1::Membership membership) {
  membership.set_epoch(membership.epoch() + 1);
  membership.clear_primary();
  for (v1::Membership::Member& member : *membership.mutable_members()) member.set_in_sync(false);
  return membership;
}

}  // namespace

// A group that does not answer would hold up every rename of a directory once it is in the map.
absl::StatusOr<v1::ClusterMap::Group> Resizer::FindRecruit(uint32_t group, Instant deadline) {
  // Replicas that have just been started need a moment.
  const Instant limit = std::min(deadline, clock_.Now() + std::chrono::seconds(15));
  Instant give_up_on_members = clock_.Now() + std::chrono::seconds(4);
  v1::Op stats;
  stats.mutable_stats();
  do {
    KFS_ASSIGN_OR_RETURN(replication::VersionedMembership known, registry_->Read(group));
    KFS_RETURN_IF_ERROR(journal_.CheckServing());
    const rpc::ViewPtr view = maps_.view();
    if (group < view->groups()) return BeingMoved();
    v1::ClusterMap::Group recruit;
    Describe(known.membership, recruit);
    rpc::Channel channel(connector_, {recruit.primary(), rpc::kMNodeMethod, credentials_,
                                      view->map().volume(), group});
    const rpc::ResultPtr answer =
        rpc::Call(channel, stats, clock_.Now() + std::chrono::seconds(1), &stop_);
    if (answer->stats().inodes() + answer->stats().pending_reclaim() + answer->stats().versions() >
        0) {
      if (group < maps_.view()->groups()) return BeingMoved();
      return Error(
          ENOTEMPTY,
          Cat(replication::NameOf(group),
              " has records from before it left; start all its replicas on empty folders"));
    }
    if (answer->error() == 0) {
      // This swap voids any of the kind below that is still on its way.
      if (registry_->Swap(group, known, known.membership).ok()) return recruit;
    } else if (clock_.Now() > give_up_on_members && known.revision != 0 &&
               registry_->Swap(group, known, Afresh(known.membership)).ok()) {
      give_up_on_members = Instant::max();
    }
  } while (clock_.Now() + std::chrono::seconds(1) < limit &&
           stop_.Sleep(std::chrono::milliseconds(100)));
  return Error(ENXIO, Cat(replication::NameOf(group), " is not running; start its replicas with ",
                          "'kestrelfs mnode --group ", group, "' first"));
}

absl::Status Resizer::Resize(uint32_t groups, Instant deadline) {
  if (groups == 0 || groups > kMaxGroups)
    return Error(EINVAL, Cat("a cluster has 1 to ", kMaxGroups, " MNode groups"));
  const rpc::ViewPtr view = maps_.view();
  if (groups == (view->map().has_migration() ? view->map().migration().groups() : view->groups()))
    return absl::OkStatus();
  if (registry_ == nullptr) {
    return Error(ENOTSUP,
                 "'kestrelfs serve' keeps its number of MNodes; "
                 "'kestrelfs init --from' makes its volume a cluster");
  }
  KFS_RETURN_IF_ERROR(migrator_.AwaitEnd(deadline));
  const uint32_t present = maps_.view()->groups();
  std::vector<v1::ClusterMap::Group> recruits;
  for (uint32_t group = present; group < groups; ++group) {
    KFS_ASSIGN_OR_RETURN(recruits.emplace_back(), FindRecruit(group, deadline));
  }
  auto plan = [&](v1::ClusterMap& map, v1::Migration& migration) {
    if (migration.groups() != present) return BeingMoved();
    // An earlier group of the same number has given out ids that files still have.
    for (const v1::ClusterMap::Group& recruit : recruits) {
      KFS_RETURN_IF_ERROR(GiveNewIdRange(map, *map.add_groups() = recruit));
    }
    const std::vector<uint32_t> slots = DealSlots(groups, {map.slots().begin(), map.slots().end()});
    migration.mutable_slots()->Assign(slots.begin(), slots.end());
    migration.set_groups(groups);
    for (v1::Exception& exception : *migration.mutable_exceptions())
      exception.set_group(exception.group() % groups);
    for (v1::Pin& pin : *migration.mutable_pins()) pin.set_group(pin.group() % groups);
    return absl::OkStatus();
  };
  return migrator_.Start(plan, deadline);
}

}  // namespace kestrelfs::coord::ops
