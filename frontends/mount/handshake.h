// What the mount and the kernel agree on when they meet.
#ifndef KESTRELFS_FRONTENDS_MOUNT_HANDSHAKE_H_
#define KESTRELFS_FRONTENDS_MOUNT_HANDSHAKE_H_

#include "absl/status/status.h"
#include "frontends/mount/fuse.h"

namespace kestrelfs::mount {

// The session's `init` operation.
void ChooseFeatures(void* volume, fuse_conn_info* connection);

// Without FUSE_PARALLEL_DIROPS, the lookups in a directory wait for each other, and with the
// shortcut all lookups are in one. libfuse 3.14 leaves that flag out of its answer to the kernel,
// so this puts it in. Call it after mounting, and before the first request is read.
absl::Status AllowParallelLookups(fuse_session* session);

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_HANDSHAKE_H_
