// The ids and keys under which callers see what is in a snapshot.
#ifndef KESTRELFS_COMMON_RULES_SNAPSHOT_IDS_H_
#define KESTRELFS_COMMON_RULES_SNAPSHOT_IDS_H_

#include <cstdint>
#include <string_view>

#include "common/base/path.h"

namespace kestrelfs {

// The directory of all snapshots. Every id within them has this bit too.
inline constexpr uint64_t kSnapshotsId = uint64_t{1} << 62;
inline constexpr std::string_view kSnapshotsPath = "/.snapshots";
inline constexpr KeyView kSnapshotsKey{kRootId, kSnapshotsPath.substr(1)};

// A volume with snapshots gives out no range of ids above this, which leaves three bits to them.
inline constexpr uint32_t kLastIdRangeWithSnapshots = (1U << 12) - 1;

constexpr bool IsWithinSnapshot(uint64_t id) { return id > kSnapshotsId; }

// From a stored id to the one that a snapshot shows, and back. The number's low bits go where ids
// have none, so snapshots less than 2^16 apart share no id while a group has given out under 2^33.
constexpr uint64_t FlipId(uint64_t snapshot, uint64_t id) {
  if (snapshot == 0 || id == 0 || id == kSnapshotsId) return id;
  id ^= kSnapshotsId | (snapshot & 3) << 60;
  snapshot >>= 2;
  for (uint64_t bit = uint64_t{1} << 46; snapshot != 0; snapshot >>= 1, bit >>= 1)
    id ^= (snapshot & 1) * bit;
  return id;
}

// Where a key that a snapshot shows is stored, unless it is the snapshot's top.
constexpr KeyView StoredKey(uint64_t snapshot, KeyView key) {
  return {FlipId(snapshot, key.parent), key.name};
}

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_RULES_SNAPSHOT_IDS_H_
