#ifndef KESTRELFS_RPC_ROUTE_H_
#define KESTRELFS_RPC_ROUTE_H_

#include "common/limits.h"
#include "common/status.h"
#include "common/walk.h"
#include "rpc/messages.h"

namespace kestrelfs::rpc {

// ESTALE unless each of the route's directories is at its key.
inline absl::Status CheckRoute(const v1::Route& route, DirectorySource& source) {
  if (std::cmp_greater(route.directories_size(), kMaxRouteDirectories))
    return Error(ENAMETOOLONG, "the route has too many directories");
  for (const v1::Handle& directory : route.directories())
    KFS_RETURN_IF_ERROR(source.FindBase(ViewOf(directory.key()), directory.inode_id()).status());
  return absl::OkStatus();
}

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_RPC_ROUTE_H_
