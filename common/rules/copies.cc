#include "common/rules/copies.h"

#include <xxhash.h>

#include <algorithm>
#include <string_view>

#include "common/rules/links.h"

namespace kestrelfs::rules {

namespace {

using Store = v1::ClusterMap::Store;

bool Counts(const Store* store) {
  return store != nullptr && !store->draining() && store->state() != Store::LOST;
}

// Each blob has an order of its own, so a lost data node's load falls on all the others.
void Shuffle(std::vector<const Store*>& stores, uint64_t blob) {
  std::swap(stores.front(), stores[blob % stores.size()]);
  auto rank = [&](const Store* store) {
    return XXH3_64bits_withSeed(&blob, sizeof blob, store->id());
  };
  std::ranges::sort(stores.begin() + 1, stores.end(), {}, rank);
}

}  // namespace

const Store* FindStore(const v1::ClusterMap& map, uint32_t id) {
  const auto found = std::find_if(map.stores().begin(), map.stores().end(),
                                  [&](const Store& store) { return store.id() == id; });
  return found == map.stores().end() ? nullptr : &*found;
}

int CountCopies(const v1::ClusterMap& map, const v1::Blob& blob) {
  if (!map.storage().empty() || IsLinked(blob)) return WantedCopies(map);
  return static_cast<int>(std::count_if(blob.stores().begin(), blob.stores().end(),
                                        [&](uint32_t id) { return Counts(FindStore(map, id)); }));
}

std::vector<uint32_t> ChooseStores(const v1::ClusterMap& map, const v1::Blob& blob,
                                   std::span<const uint32_t> avoided, bool desperate) {
  const size_t wanted = WantedCopies(map);
  std::vector<std::string_view> hosts;
  auto add_host = [&](const Store& store) {
    const bool fresh = std::ranges::count(hosts, store.host()) == 0;
    if (fresh) hosts.emplace_back(store.host());
    return fresh;
  };
  size_t copies = 0;
  for (const uint32_t id : blob.stores()) {
    const Store* const store = FindStore(map, id);
    if (!Counts(store)) continue;
    ++copies;
    add_host(*store);
  }
  if (hosts.size() >= wanted) return {};

  std::vector<const Store*> candidates;
  for (const Store& store : map.stores()) {
    if (!store.draining() && (desperate || store.state() == Store::UP) &&
        std::count(blob.stores().begin(), blob.stores().end(), store.id()) == 0 &&
        std::ranges::count(avoided, store.id()) == 0) {
      candidates.push_back(&store);
    }
  }
  if (candidates.empty()) return {};
  Shuffle(candidates, blob.id_low());
  std::vector<uint32_t> chosen;
  for (const Store* store : candidates) {
    if (hosts.size() < wanted && add_host(*store)) chosen.push_back(store->id());
  }
  for (const Store* store : candidates) {
    if (copies + chosen.size() < wanted && std::ranges::count(chosen, store->id()) == 0)
      chosen.push_back(store->id());
  }
  return chosen;
}

uint32_t CacheFor(const v1::ClusterMap& map, const v1::Blob& blob,
                  std::span<const uint32_t> avoided) {
  auto rank = [&](const Store& store) {
    const uint64_t id = IsLinked(blob) ? blob.id_high() : blob.id_low();
    const bool up = store.state() == Store::UP;
    return std::tuple(up && std::ranges::count(avoided, store.id()) == 0, up, !store.draining(),
                      std::ranges::count(blob.stores(), store.id()),
                      XXH3_64bits_withSeed(&id, sizeof id, store.id()));
  };
  return map.stores_size() == 1 ? map.stores(0).id()
                                : std::ranges::max_element(map.stores(), {}, rank)->id();
}

bool LacksCopies(const v1::ClusterMap& map, const v1::Blob& blob) {
  if (!map.storage().empty() || IsLinked(blob)) return false;
  return CountCopies(map, blob) < WantedCopies(map) || !ChooseStores(map, blob).empty();
}

}  // namespace kestrelfs::rules
