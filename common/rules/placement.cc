#include "common/rules/placement.h"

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

void Placement::AddPin(Pin pin, std::string_view path, std::span<const uint64_t> directories) {
  pins_[pin.number] = pin.group;
  for (const uint64_t directory : directories) pinned_[directory] = pin;
  if (!path.empty()) hints_[std::string(path.substr(1))] = pin.group;
}

std::optional<Placement::Pin> Placement::PinOf(uint64_t directory) const {
  if (pins_.empty()) return std::nullopt;
  if (const auto listed = pinned_.find(directory); listed != pinned_.end()) return listed->second;
  if ((directory & kPinnedIdBit) == 0) return std::nullopt;
  const auto found = pins_.find((directory >> kPinnedCountBits) & kLastPinNumber);
  if (found == pins_.end()) return std::nullopt;
  return Pin{found->first, found->second};
}

std::optional<uint32_t> Placement::GuessPin(std::string_view directory) const {
  directory.remove_prefix(std::min(directory.size(), directory.find_first_not_of('/')));
  for (;;) {
    if (const auto found = hints_.find(directory); found != hints_.end()) return found->second;
    if (directory.empty()) return std::nullopt;
    const size_t slash = directory.rfind('/');
    directory = directory.substr(0, slash == std::string_view::npos ? 0 : slash);
  }
}

uint32_t Placement::Owner(uint64_t parent, std::string_view name) const {
  if (const std::optional<Pin> pin = PinOf(parent)) return pin->group;
  const std::optional<uint32_t> owner = OwnerByName(name);
  return owner ? *owner : PathWalkOwner(parent, name);
}

uint32_t Placement::PathWalkOwner(uint64_t parent, std::string_view name) const {
  return slots_[Slot(name, parent)];
}

std::optional<uint32_t> Placement::OwnerByName(std::string_view name) const {
  const auto exception = exceptions_.find(name);
  if (exception != exceptions_.end()) return exception->second;
  return slots_[Slot(name, 0)];
}

}  // namespace kestrelfs
