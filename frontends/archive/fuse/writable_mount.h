#ifndef KESTRELFS_FRONTENDS_ARCHIVE_FUSE_WRITABLE_MOUNT_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_FUSE_WRITABLE_MOUNT_H_

#include <functional>
#include <string>

#include "frontends/archive/writable/calls.h"
#include "frontends/mount/mount.h"

namespace kestrelfs::archive::live {

// Mounts the URL's directory for writing, calls `on_ready`, and serves until the mount is gone or a
// signal ends it. It then commits all that is left. The kernel checks modes and ACLs, with
// attributes that it keeps for the options' timeouts. The mount point is absolute.
absl::Status ServeWritableMount(const std::string& url, const mount::Options& options,
                                WriterOptions writer, const std::function<void()>& on_ready);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_FUSE_WRITABLE_MOUNT_H_
