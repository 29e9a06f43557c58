#ifndef KESTRELFS_FRONTENDS_MOUNT_SESSION_H_
#define KESTRELFS_FRONTENDS_MOUNT_SESSION_H_

#include <functional>

#include "absl/status/status.h"
#include "frontends/mount/mount.h"

namespace kestrelfs::mount {

// Mounts, calls `on_ready`, and serves until the mount is gone or a signal ends it. The mount point
// is absolute.
absl::Status Serve(const Client& client, const Options& options,
                   const std::function<void()>& on_ready);

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_SESSION_H_
