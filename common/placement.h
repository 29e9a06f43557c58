// Which MNode group owns a name. The hashes are part of the disk format.
#ifndef KESTRELFS_COMMON_PLACEMENT_H_
#define KESTRELFS_COMMON_PLACEMENT_H_

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace kestrelfs {

inline constexpr uint32_t kRingSlots = 16384;

// Deals the ring's slots out to `groups` groups, whose shares then differ by one slot at most.
// Starting from an existing ring, it moves no more slots than that takes.
std::vector<uint32_t> DealSlots(uint32_t groups, std::vector<uint32_t> slots = {});

class Placement {
 public:
  // `slots` has kRingSlots elements.
  explicit Placement(const std::vector<uint32_t>& slots) : slots_(slots.begin(), slots.end()) {}

  void AddPathWalk(std::string name) { exceptions_[std::move(name)] = std::nullopt; }
  void AddOverride(std::string name, uint32_t group) { exceptions_[std::move(name)] = group; }

  uint32_t Owner(uint64_t parent, std::string_view name) const;

  // The owner, unless that depends on the parent, which only an MNode can find.
  std::optional<uint32_t> OwnerByName(std::string_view name) const;

 private:
  std::vector<uint16_t> slots_;
  // The group of an override; nothing for a path-walk exception.
  std::map<std::string, std::optional<uint32_t>, std::less<>> exceptions_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_PLACEMENT_H_
