#ifndef KESTRELFS_FRONTENDS_ARCHIVE_FUSE_FUSE_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_FUSE_FUSE_H_

#include "frontends/archive/archive.h"

namespace kestrelfs::archive {

// Mounts the URL's directory read-only, calls `on_ready`, and serves until the mount is gone or a
// signal ends it. The kernel checks modes and ACLs. The mount point is absolute.
absl::Status ServeMount(const std::string& url, const std::string& mountpoint,
                        std::vector<std::string> flags, const std::function<void()>& on_ready);

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_FUSE_FUSE_H_
