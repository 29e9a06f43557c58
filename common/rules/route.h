#ifndef KESTRELFS_COMMON_RULES_ROUTE_H_
#define KESTRELFS_COMMON_RULES_ROUTE_H_

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/rules/records.h"
#include "common/rules/snapshot_ids.h"
#include "common/rules/walk.h"

namespace kestrelfs::rules {

// ESTALE unless each of the route's directories is at its key.
inline absl::Status CheckRoute(const v1::Route& route, DirectorySource& source) {
  if (std::cmp_greater(route.directories_size(), kMaxRouteDirectories))
    return Error(ENAMETOOLONG, "the route has too many directories");
  for (const v1::Handle& directory : route.directories()) {
    if (directory.key().snapshot() != 0 || directory.inode_id() == kSnapshotsId)
      continue;  // Nothing moves there.
    KFS_RETURN_IF_ERROR(source.FindBase(ViewOf(directory.key()), directory.inode_id()).status());
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_ROUTE_H_
