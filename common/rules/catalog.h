// Rules about the catalog of snapshots that the MNodes and the coordinator share.
#ifndef KESTRELFS_COMMON_RULES_CATALOG_H_
#define KESTRELFS_COMMON_RULES_CATALOG_H_

#include <unistd.h>

#include <algorithm>

#include "common/base/status.h"
#include "common/rules/formats.h"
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

inline absl::Status SnapshotsAreReadOnly() {
  return Error(EROFS, "Read-only file system: nothing in /.snapshots can be changed");
}

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_CATALOG_H_
