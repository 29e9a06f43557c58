#include "coord/placement/store_watcher.h"

#include <algorithm>
#include <deque>

#include "common/base/strings.h"
#include "common/rules/catalog.h"

namespace kestrelfs::coord {

namespace {

using Store = v1::ClusterMap::Store;

constexpr std::chrono::seconds kStoreSilence{2};

}  // namespace

absl::Status TellStoresOfRevocations(rpc::BlobClient& client, const v1::ClusterMap& map,
                                     std::span<const uint32_t> stores) {
  const std::string bytes = map.revoked().SerializeAsString();
  std::vector<rpc::BlobJob> jobs;
  for (const uint32_t store : stores)
    jobs.push_back(
        {.store = store, .size = static_cast<uint32_t>(bytes.size()), .from = bytes.data()});
  client.Run(rpc::BlobVerb::kRevoke, rpc::PointersTo(jobs), map, std::chrono::seconds(1));
  absl::Status status;
  for (const rpc::BlobJob& job : jobs) status.Update(job.status);
  return status;
}

StoreWatcher::StoreWatcher(MapStore& maps, MNodeClient& mnodes, Barrier& barrier,
                           Scheduler& scheduler, security::ChannelCredentialsPtr credentials,
                           Duration rebuild_delay)
    : maps_(maps),
      mnodes_(mnodes),
      barrier_(barrier),
      clock_(scheduler),
      rebuild_delay_(rebuild_delay),
      blobs_(std::move(credentials)),
      thread_(scheduler, std::chrono::milliseconds(500), [this](const StopSignal&) {
        failures_.Note("cannot look after the data nodes", Look());
      }) {}

StoreWatcher::Seen& StoreWatcher::SeenOf(uint32_t store) {
  return seen_.try_emplace(store, Seen{.asked_first = clock_.Now()}).first->second;
}

bool StoreWatcher::Ask(const v1::ClusterMap& map) {
  std::deque<rpc::StoreUsage> usages;
  std::deque<rpc::BlobJob> jobs;
  std::vector<rpc::BlobJob*> pointers;
  for (const Store& store : map.stores())
    pointers.push_back(
        &jobs.emplace_back(rpc::BlobJob{.store = store.id(), .usage = &usages.emplace_back()}));
  blobs_.Run(rpc::BlobVerb::kUsage, pointers, map, kStoreSilence / 2);

  bool damage = false;
  for (int i = 0; i < map.stores_size(); ++i) {
    Seen& seen = SeenOf(jobs[i].store);
    if (!jobs[i].status.ok()) continue;
    seen.heard = clock_.Now();
    seen.fill = {usages[i].live_bytes, usages[i].free_bytes};
    // The next look repeats what fails.
    if (usages[i].revocations_seen <= map.revoked().version())
      TellStoresOfRevocations(blobs_, map, std::array{map.stores(i).id()}).IgnoreError();
    // A round can miss a file that is renamed meanwhile.
    const bool news =
        std::exchange(seen.damage_stamp, usages[i].damage_stamp) != usages[i].damage_stamp ||
        clock_.Now() - last_damage_round_ > std::chrono::minutes(10);
    damage |= news && usages[i].damaged_blobs > 0 && !map.stores(i).draining();
    if (!map.stores(i).draining() || seen.sealed) continue;
    blobs_.Run(rpc::BlobVerb::kSeal, {&pointers[i], 1}, map, kStoreSilence / 2);
    seen.sealed = !jobs[i].transient;  // A disk that cannot store the seal still obeys it.
  }
  if (damage) last_damage_round_ = clock_.Now();
  return damage;
}

// Returns whether the change takes a pass over all files. What a data node has missed while it was
// only down, the MNodes have queued.
bool StoreWatcher::Judge(Store& store, uint32_t format) {
  const Seen& seen = SeenOf(store.id());
  const Duration silence = clock_.Now() - seen.heard.value_or(seen.asked_first);
  const Store::State before = store.state();
  if (silence > kStoreSilence) {
    store.set_state(std::max(before, silence > rebuild_delay_ ? Store::LOST : Store::DOWN));
  } else if (seen.heard) {
    store.set_state(Store::UP);
  }
  if (store.state() == before) return false;
  Log(Cat("data node ", store.id(), " at ", Printable(store.address()), " is ",
          Store::State_Name(store.state())));
  return store.state() == Store::LOST || before == Store::LOST ||
         (store.state() == Store::UP && format < rules::kRepairQueueFormat);
}

absl::Status StoreWatcher::Look() {
  const rpc::ViewPtr view = maps_.view();
  if (view == nullptr || !view->map().has_coordinator()) return absl::OkStatus();
  round_wanted_ |= Ask(view->map());
  KFS_RETURN_IF_ERROR(maps_.Update([&](v1::ClusterMap& map) {
    for (Store& store : *map.mutable_stores()) round_wanted_ |= Judge(store, map.format());
    if (round_wanted_) map.set_repair_round(map.repair_round() + 1);
    return absl::OkStatus();
  }));
  round_wanted_ = false;
  return std::ranges::any_of(view->map().stores(), &Store::draining) ? AdvanceDrains()
                                                                     : AdvanceSpread(view->map());
}

absl::Status StoreWatcher::AdvanceSpread(const v1::ClusterMap& map) {
  const v1::Spread& spread = map.spread();
  if ((!spread.wanted() && spread.flows().empty()) || map.format() < rules::kSpreadFormat ||
      map.has_migration())
    return absl::OkStatus();
  v1::Op op;
  op.mutable_stats();
  const auto results = mnodes_.Broadcast(op, clock_.Now() + kStoreSilence / 2);
  if (!results.ok()) return absl::OkStatus();
  auto all = [&](auto holds) {
    return std::ranges::all_of(*results,
                               [&](const rpc::ResultPtr& one) { return holds(one->stats()); });
  };
  std::vector<v1::Spread::Flow> flows;
  if (!spread.flows().empty()) {
    last_spread_ = clock_.Now();
    if (!all([&](const v1::Stats& stats) { return stats.spread_round() == spread.round(); }))
      return absl::OkStatus();
    Log("the data nodes have been evened out");
  } else {
    // The data nodes' figures include the copies that the last round has left to be deleted.
    const bool settled = spread.round() == 0 || clock_.Now() - last_spread_ > kHoldLease;
    if (!all([&](const v1::Stats& stats) {
          return stats.repaired() && stats.map_version() == map.version() &&
                 (settled || stats.pending_reclaim() == 0);
        }))
      return absl::OkStatus();
    std::map<uint32_t, rules::StoreFill> fills;
    for (const Store& store : map.stores()) {
      if (store.state() == Store::LOST) continue;
      if (store.state() == Store::DOWN || !SeenOf(store.id()).heard) return absl::OkStatus();
      fills[store.id()] = SeenOf(store.id()).fill;
    }
    if (map.storage().empty()) flows = rules::PlanFlows(map, fills);
    if (!flows.empty()) Log("copies start to move, to even out the data nodes");
  }
  return maps_.Update([&](v1::ClusterMap& latest) {
    if (latest.version() != map.version()) return absl::OkStatus();
    v1::Spread& next = *latest.mutable_spread();
    if (spread.flows().empty()) next.clear_wanted();
    if (!flows.empty()) next.set_round(next.round() + 1);
    next.mutable_flows()->Assign(flows.begin(), flows.end());
    return absl::OkStatus();
  });
}

bool StoreWatcher::AllRepaired(const v1::ClusterMap& map) {
  v1::Op op;
  op.mutable_stats();
  return !map.has_migration() &&
         std::ranges::all_of(
             mnodes_.Send(mnodes_.ToEveryGroup(op), clock_.Now() + kStoreSilence / 2),
             [&](const rpc::ResultPtr& result) {
               return result->stats().repaired() && result->stats().map_version() == map.version();
             });
}

// A drained data node is first closed, and leaves the map once the MNodes are repaired under that
// map too. No transaction runs then, so no file is on its way between two of them.
absl::Status StoreWatcher::AdvanceDrains() {
  if (!AllRepaired(maps_.view()->map())) return absl::OkStatus();
  return barrier_.RunAlone([&] {
    const rpc::ViewPtr view = maps_.view();
    if (!AllRepaired(view->map())) return absl::OkStatus();
    return maps_.Update([&](v1::ClusterMap& map) {
      if (map.version() != view->map().version()) return absl::OkStatus();
      map.clear_stores();
      for (Store store : view->map().stores()) {
        if (store.closed()) {
          map.add_drained_stores(store.id());
          continue;
        }
        store.set_closed(store.draining() &&
                         (SeenOf(store.id()).sealed || store.state() != Store::UP));
        *map.add_stores() = store;
      }
      return absl::OkStatus();
    });
  });
}

}  // namespace kestrelfs::coord
