#include "coord/ops/admin.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rules/copies.h"
#include "common/rules/placement.h"
#include "coord/placement/roster_watcher.h"

namespace kestrelfs::coord::ops {

namespace {

// The mount needs an inode id's top bit.
constexpr uint32_t kLastIdRange = INT16_MAX;

// An earlier group of that number may have left members in sync that will never come back. Its
// records have all moved, so any replica may start it afresh.
v1::Membership Afresh(v1::Membership membership) {
  membership.set_epoch(membership.epoch() + 1);
  membership.clear_primary();
  for (v1::Membership::Member& member : *membership.mutable_members()) member.set_in_sync(false);
  return membership;
}

// A group that does not answer would hold up every rename of a directory once it is in the map.
absl::StatusOr<v1::ClusterMap::Group> FindRecruit(State& state, replication::Registry& registry,
                                                  uint32_t group, Instant deadline) {
  // Replicas that have just been started need a moment.
  const Instant limit = std::min(deadline, Now() + std::chrono::seconds(15));
  Instant give_up_on_members = Now() + std::chrono::seconds(4);
  v1::Op stats;
  stats.mutable_stats();
  do {
    KFS_ASSIGN_OR_RETURN(replication::VersionedMembership known, registry.Read(group));
    KFS_RETURN_IF_ERROR(state.journal->CheckServing());
    const rpc::ViewPtr view = state.cluster.view();
    if (group < view->groups()) return BeingMoved();
    v1::ClusterMap::Group recruit;
    Describe(known.membership, recruit);
    rpc::Channel channel(
        state.loop, {recruit.primary(), rpc::kMNodeMethod, state.resources.authority.credentials(),
                     view->map().volume(), group});
    const rpc::ResultPtr answer =
        rpc::Call(channel, stats, Now() + std::chrono::seconds(1), &state.stop);
    if (answer->stats().inodes() + answer->stats().pending_reclaim() > 0) {
      if (group < state.cluster.view()->groups()) return BeingMoved();
      return Error(
          ENOTEMPTY,
          Cat(replication::NameOf(group),
              " has records from before it left; start all its replicas on empty folders"));
    }
    if (answer->error() == 0) {
      // This swap voids any of the kind below that is still on its way.
      if (registry.Swap(group, known, known.membership).ok()) return recruit;
    } else if (Now() > give_up_on_members && known.revision != 0 &&
               registry.Swap(group, known, Afresh(known.membership)).ok()) {
      give_up_on_members = Instant::max();
    }
  } while (Now() + std::chrono::seconds(1) < limit &&
           state.stop.Sleep(std::chrono::milliseconds(100)));
  return Error(ENXIO, Cat(replication::NameOf(group), " is not running; start its replicas with ",
                          "'kestrelfs mnode --group ", group, "' first"));
}

}  // namespace

absl::Status GiveNewIdRange(v1::ClusterMap& map, v1::ClusterMap::Group& group) {
  if (map.last_id_range() >= kLastIdRange) return Error(ENOSPC, "out of inode numbers");
  map.set_last_id_range(std::max(map.last_id_range(), kMaxGroups) + 1);
  group.set_id_range(map.last_id_range());
  return absl::OkStatus();
}

absl::Status Resize(State& state, Migrator& migrator, replication::Registry* registry,
                    uint32_t groups, Instant deadline) {
  if (groups == 0 || groups > kMaxGroups)
    return Error(EINVAL, Cat("a cluster has 1 to ", kMaxGroups, " MNode groups"));
  const rpc::ViewPtr view = state.cluster.view();
  if (groups == (view->map().has_migration() ? view->map().migration().groups() : view->groups()))
    return absl::OkStatus();
  if (registry == nullptr) {
    return Error(ENOTSUP,
                 "'kestrelfs serve' keeps its number of MNodes; "
                 "'kestrelfs init --from' makes its volume a cluster");
  }
  KFS_RETURN_IF_ERROR(migrator.AwaitEnd(deadline));
  const uint32_t present = state.cluster.view()->groups();
  std::vector<v1::ClusterMap::Group> recruits;
  for (uint32_t group = present; group < groups; ++group) {
    KFS_ASSIGN_OR_RETURN(recruits.emplace_back(), FindRecruit(state, *registry, group, deadline));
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
  return migrator.Start(plan, deadline);
}

absl::Status Drain(State& state, uint32_t store) {
  return state.Amend([&](v1::ClusterMap& map) {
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
