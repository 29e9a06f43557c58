// The daemon's half of the kernel shortcut. kernel_shortcut/walk.c has the other, and the protocol.
//
// The root of the FUSE mount is then a *portal*: no real directory, but one whose names are whole
// paths.
#ifndef KESTRELFS_FRONTENDS_MOUNT_SHORTCUT_H_
#define KESTRELFS_FRONTENDS_MOUNT_SHORTCUT_H_

#include <string>

#include "absl/status/status.h"
#include "frontends/mount/volume.h"

namespace kestrelfs::mount {

inline bool IsPortal(const Volume& volume, fuse_ino_t node) {
  return volume.options().shortcut && node == FUSE_ROOT_ID;
}

void ReplyPortalAttributes(fuse_req_t request);
void LookUpInPortal(fuse_req_t request, std::string_view name);

// Says how to install the module, unless it is loaded.
absl::Status CheckShortcutModule();

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_SHORTCUT_H_
