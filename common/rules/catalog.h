// Rules about the catalog of snapshots that the MNodes and the coordinator share.
#ifndef KESTRELFS_COMMON_RULES_CATALOG_H_
#define KESTRELFS_COMMON_RULES_CATALOG_H_

#include <unistd.h>

#include <algorithm>

#include "common/base/status.h"
#include "common/rules/records.h"

namespace kestrelfs::rules {

// Whether the caller could have reached the snapshot's directory when it was taken.
inline bool PassesGates(const Caller& caller, const v1::Snapshot& snapshot) {
  return std::ranges::all_of(snapshot.gates(), [&](const v1::Inode& gate) {
    return MayAccess(caller, NodeOf(gate), X_OK);
  });
}

// The catalog has paths that not everyone may see, and no client needs it to route.
inline void GiveMapToClient(const v1::ClusterMap& map, v1::Result& result) {
  *result.mutable_map() = map;
  result.mutable_map()->clear_catalog();
}

// The ClusterMap's format from which there may be snapshots and shared blobs. A server that knows
// only the first would delete a blob that others still share.
inline constexpr uint32_t kSharingFormat = 2;
// From the same one on, MNodes rename files among themselves, and queue the blobs that lack copies.
inline constexpr uint32_t kHandoverFormat = 2;
inline constexpr uint32_t kRepairQueueFormat = 2;
inline constexpr uint32_t kNewestFormat = kSharingFormat;

inline absl::Status NeedsUpgrade() {
  return Error(
      ENOSYS,
      "snapshots and clones need every server to be upgraded, and then `kestrelfs upgrade`");
}

inline absl::Status CheckMayShare(const v1::ClusterMap& map) {
  return map.format() >= kSharingFormat ? absl::OkStatus() : NeedsUpgrade();
}

inline absl::Status SnapshotsAreReadOnly() {
  return Error(EROFS, "Read-only file system: nothing in /.snapshots can be changed");
}

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_CATALOG_H_
