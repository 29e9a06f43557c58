// Which MNode group owns a name. The hashes are part of the disk format.
#ifndef KESTRELFS_COMMON_RULES_PLACEMENT_H_
#define KESTRELFS_COMMON_RULES_PLACEMENT_H_

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

namespace kestrelfs {

inline constexpr uint32_t kRingSlots = 16384;

// Deals the ring's slots out to `groups` groups, whose shares then differ by one slot at most.
// Starting from an existing ring, it moves no more slots than that takes.
std::vector<uint32_t> DealSlots(uint32_t groups, std::vector<uint32_t> slots = {});

// The id of a directory that is made under a pin: its group's range in the top 16 bits, this bit,
// the pin's number, and a count.
inline constexpr uint64_t kPinnedIdBit = uint64_t{1} << 47;
inline constexpr int kPinnedCountBits = 24;
inline constexpr uint32_t kLastPinNumber = (1U << 23) - 1;

// Maps names to MNode groups by the ring, the exceptions and the pins. Its owner first adds the
// last two, and from then on any thread may read it.
class Placement {
 public:
  struct Pin {
    uint32_t number = 0;
    uint32_t group = 0;
  };

  // `slots` has kRingSlots elements.
  explicit Placement(const std::vector<uint32_t>& slots) : slots_(slots.begin(), slots.end()) {}

  void AddPathWalk(std::string name) { exceptions_[std::move(name)] = std::nullopt; }
  void AddOverride(std::string name, uint32_t group) { exceptions_[std::move(name)] = group; }

  // `path` is only a hint, and may be empty.
  void AddPin(Pin pin, std::string_view path, std::span<const uint64_t> directories);

  bool has_pins() const { return !pins_.empty(); }
  std::optional<Pin> PinOf(uint64_t directory) const;
  // The group that a directory is probably pinned to. Its path starts at the root.
  std::optional<uint32_t> GuessPin(std::string_view directory) const;

  uint32_t Owner(uint64_t parent, std::string_view name) const;

  // Whatever the name's exception, or the parent's pin.
  uint32_t PathWalkOwner(uint64_t parent, std::string_view name) const;
  // The owner, unless that depends on the parent, which only an MNode can find.
  std::optional<uint32_t> OwnerByName(std::string_view name) const;

 private:
  std::vector<uint16_t> slots_;
  // The group of an override; nothing for a path-walk exception.
  std::map<std::string, std::optional<uint32_t>, std::less<>> exceptions_;
  std::unordered_map<uint32_t, uint32_t> pins_;  // Groups, by number.
  std::unordered_map<uint64_t, Pin> pinned_;
  std::map<std::string, uint32_t, std::less<>> hints_;  // Without the first slash.
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_RULES_PLACEMENT_H_
