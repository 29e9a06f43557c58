#include "common/placement.h"

#include <xxhash.h>

namespace kestrelfs {

namespace {

uint32_t Slot(std::string_view name, uint64_t seed) {
  return XXH3_64bits_withSeed(name.data(), name.size(), seed) % kRingSlots;
}

}  // namespace

std::vector<uint32_t> DealSlots(uint32_t groups, std::vector<uint32_t> slots) {
  const uint32_t unowned = groups;
  slots.resize(kRingSlots, unowned);
  std::vector<uint32_t> room(groups, kRingSlots / groups);
  for (uint32_t group = 0; group < kRingSlots % groups; ++group) ++room[group];
  for (uint32_t& owner : slots) {
    if (owner < groups && room[owner] > 0) {
      --room[owner];
    } else {
      owner = unowned;
    }
  }
  uint32_t next = 0;
  for (uint32_t& owner : slots) {
    if (owner != unowned) continue;
    while (room[next] == 0) next = (next + 1) % groups;
    owner = next;
    --room[next];
    next = (next + 1) % groups;
  }
  return slots;
}

uint32_t Placement::Owner(uint64_t parent, std::string_view name) const {
  const std::optional<uint32_t> owner = OwnerByName(name);
  return owner ? *owner : slots_[Slot(name, parent)];
}

std::optional<uint32_t> Placement::OwnerByName(std::string_view name) const {
  const auto exception = exceptions_.find(name);
  if (exception != exceptions_.end()) return exception->second;
  return slots_[Slot(name, 0)];
}

}  // namespace kestrelfs
