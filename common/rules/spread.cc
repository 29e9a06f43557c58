#include "common/rules/spread.h"

#include <xxhash.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <set>
#include <string>

#include "common/rules/copies.h"

namespace kestrelfs::rules {
namespace {

constexpr double kLeastSpreadBytes = 256 * kKiB;

// A host has at most one copy of each blob, so the largest may get less than their room asks for.
std::map<std::string, double> ShareOut(double total, double most,
                                       const std::map<std::string, double>& rooms) {
  std::vector<std::pair<double, std::string>> largest_first;
  double room_left = 0;
  for (const auto& [host, room] : rooms) {
    largest_first.emplace_back(room, host);
    room_left += room;
  }
  std::ranges::sort(largest_first, std::greater());
  std::map<std::string, double> shares;
  for (const auto& [room, host] : largest_first) {
    total -= shares[host] = std::min(most, total * room / std::max(room_left, room));
    room_left -= room;
  }
  return shares;
}

// From 0 to below 1, and the same each time within a round.
double Draw(const v1::Blob& blob, uint64_t round, uint64_t purpose) {
  const std::array<uint64_t, 4> seed = {blob.id_high(), blob.id_low(), round, purpose};
  return std::ldexp(static_cast<double>(XXH3_64bits(seed.data(), sizeof seed) >> 11), -53);
}

bool Serves(const v1::ClusterMap::Store* store) {
  return store != nullptr && store->state() == v1::ClusterMap::Store::UP && !store->draining();
}

}  // namespace

std::vector<v1::Spread::Flow> PlanFlows(const v1::ClusterMap& map,
                                        const std::map<uint32_t, StoreFill>& fills) {
  auto room_of = [](const StoreFill& fill) {
    return static_cast<double>(fill.live_bytes) + static_cast<double>(fill.free_bytes) + 1;
  };
  double total = 0;
  std::map<std::string, double> rooms;
  for (const auto& [id, fill] : fills) {
    total += static_cast<double>(fill.live_bytes);
    rooms[FindStore(map, id)->host()] += room_of(fill);
  }
  // With too few hosts, each should still keep a copy.
  const double most = total / std::clamp<double>(rooms.size(), 1, WantedCopies(map));
  const std::map<std::string, double> shares = ShareOut(total, most, rooms);
  std::vector<v1::Spread::Flow> flows;
  bool worthwhile = false;
  for (const auto& [id, fill] : fills) {
    const std::string& host = FindStore(map, id)->host();
    const double share = shares.at(host) * room_of(fill) / rooms[host];
    const auto live = static_cast<double>(fill.live_bytes);
    v1::Spread::Flow& flow = flows.emplace_back();
    flow.set_store(id);
    if (live > share) flow.set_gives(1 - share / live);
    if (live < share) flow.set_takes(static_cast<uint64_t>(share - live));
    worthwhile |= share - live > std::max(share / 10, kLeastSpreadBytes);
  }
  if (!worthwhile) flows.clear();
  return flows;
}

std::vector<CopyMove> MovesOf(const v1::ClusterMap& map, const v1::Blob& blob) {
  const auto& flows = map.spread().flows();
  std::multiset<std::string> hosts;
  for (const uint32_t id : blob.stores()) {
    const v1::ClusterMap::Store* const store = FindStore(map, id);
    if (store != nullptr && store->state() == v1::ClusterMap::Store::DOWN) return {};
    if (Serves(store)) hosts.insert(store->host());
  }
  if (blob.share() != 0 || std::ssize(hosts) < WantedCopies(map)) return {};

  std::vector<CopyMove> moves;
  // One draw for all copies, so that as few of them as can be compete for a taker.
  double due = Draw(blob, map.spread().round(), 0);
  for (const uint32_t from : blob.stores()) {
    const v1::ClusterMap::Store* const giver = FindStore(map, from);
    const auto flow = std::ranges::find(flows, from, &v1::Spread::Flow::store);
    if (!Serves(giver) || flow == flows.end()) continue;
    due += flow->gives();
    if (due < 1) continue;
    due -= 1;
    const v1::ClusterMap::Store* chosen = nullptr;
    double weights = 0;
    for (const v1::Spread::Flow& other : flows) {
      const v1::ClusterMap::Store* const taker = FindStore(map, other.store());
      if (other.takes() == 0 || !Serves(taker) ||
          std::ranges::count(blob.stores(), other.store()) > 0 ||
          std::ranges::count(moves, other.store(), &CopyMove::to) > 0 ||
          (taker->host() != giver->host() && hosts.contains(taker->host())))
        continue;
      const auto weight = static_cast<double>(other.takes());
      weights += weight;
      if (Draw(blob, map.spread().round(), 1 + other.store()) * weights < weight) chosen = taker;
    }
    if (chosen == nullptr) continue;
    // The giver's host stays taken, since any one of the moves may fail.
    hosts.insert(chosen->host());
    moves.push_back({from, chosen->id()});
  }
  return moves;
}

}  // namespace kestrelfs::rules
