#include "coord/placement/roster_watcher.h"

#include <algorithm>

#include "common/base/strings.h"
#include "common/rules/catalog.h"
#include "common/rules/cluster_layout.h"
#include "common/rules/copies.h"
#include "common/rules/placement.h"

namespace kestrelfs::coord {

namespace {

absl::Status StartMap(const replication::Roster& roster, v1::ClusterMap& map) {
  const v1::Settings& settings = roster.settings;
  for (uint32_t group = 0; group < settings.groups(); ++group) {
    const auto found = roster.groups.find(group);
    if (found == roster.groups.end() || found->second.primary() == 0) {
      return Error(EBUSY,
                   Cat(replication::NameOf(group), " has not started; it needs ",
                       settings.replicas() / 2 + 1, " of its ", settings.replicas(), " replicas"));
    }
    map.add_groups();
  }
  if (std::cmp_less(roster.stores.stores_size(), settings.copies())) {
    return Error(EBUSY, Cat(settings.copies(), " copies need as many data nodes, and ",
                            roster.stores.stores_size(), " have started"));
  }
  const std::vector<uint32_t> slots = DealSlots(settings.groups());
  map.mutable_slots()->Add(slots.begin(), slots.end());
  map.set_volume(settings.volume());
  if (settings.backup_every_seconds() != 0)
    map.mutable_metadata_backups()->set_every_seconds(settings.backup_every_seconds());
  if (settings.recover()) rules::AskForRecovery(map);
  return absl::OkStatus();
}

void ListStores(const v1::StoreList& list, v1::ClusterMap& map) {
  for (const v1::StoreList::Store& listed : list.stores()) {
    if (std::ranges::count(map.drained_stores(), listed.id()) > 0) continue;
    auto& stores = *map.mutable_stores();
    const auto found = std::find_if(stores.begin(), stores.end(),
                                    [&](const auto& store) { return store.id() == listed.id(); });
    if (found == stores.end() && map.version() != 0) map.mutable_spread()->set_wanted(true);
    v1::ClusterMap::Store& store = found == stores.end() ? *stores.Add() : *found;
    if (store.host() != listed.host()) map.set_repair_round(map.repair_round() + 1);
    store.set_id(listed.id());
    store.set_address(listed.address());
    store.set_host(listed.host());
  }
}

}  // namespace

void Describe(const v1::Membership& membership, v1::ClusterMap::Group& group) {
  group.clear_shared();
  group.clear_replicas();
  for (const v1::Membership::Member& member : membership.members()) {
    if (member.id() == membership.primary()) group.set_primary(member.address());
    v1::ClusterMap::Replica& replica = *group.add_replicas();
    replica.set_address(member.address());
    replica.set_in_sync(member.in_sync());
    replica.set_learner(member.learner());
  }
}

RosterWatcher::RosterWatcher(MapStore& maps, Scheduler& scheduler, replication::Registry& registry)
    : maps_(maps),
      registry_(registry),
      thread_(scheduler, std::chrono::milliseconds(200), [this](const StopSignal&) {
        const absl::Status status = Look();
        failures_.Note("the cluster map waits", status);
        const MutexLock lock(mutex_);
        trouble_ = status;
      }) {}

absl::Status RosterWatcher::trouble() {
  const MutexLock lock(mutex_);
  return trouble_;
}

absl::Status RosterWatcher::Look() {
  KFS_ASSIGN_OR_RETURN(replication::Roster roster, registry_.ReadRoster());
  return maps_.Update([&](v1::ClusterMap& map) {
    if (map.version() == 0) KFS_RETURN_IF_ERROR(StartMap(roster, map));
    // A new cluster, or one that has grown out of `serve`.
    if (!map.has_coordinator() && !map.has_migration())
      map.set_format(std::max(map.format(), roster.settings.format()));
    if (roster.settings.volume() != map.volume())
      return Error(ESTALE, "etcd no longer has this cluster's records");
    map.set_replicas(roster.settings.replicas());
    map.set_copies(roster.settings.copies());
    map.set_storage(roster.settings.storage());
    Describe(roster.coordinators, *map.mutable_coordinator());
    for (int group = 0; group < map.groups_size(); ++group)
      Describe(roster.groups[group], *map.mutable_groups(group));
    ListStores(roster.stores, map);
    return absl::OkStatus();
  });
}

}  // namespace kestrelfs::coord
