#ifndef KESTRELFS_FRONTENDS_MOUNT_WORKERS_H_
#define KESTRELFS_FRONTENDS_MOUNT_WORKERS_H_

#include "absl/status/status.h"
#include "frontends/mount/fuse.h"

namespace kestrelfs::mount {

// Answers the kernel's requests until the mount ends or a signal comes.
//
// Waking a thread costs more than most requests do, and libfuse's own loop wakes one for each. Here
// one thread reads on for as long as it can answer from memory, and calls another only to go and
// wait.
absl::Status RunWorkers(fuse_session* session, bool all_say_when_they_wait = false);

// Says that the request on this thread is about to wait. It is implied, except for those of open,
// close, getattr and getxattr, or if all say so.
void AboutToWait();

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_WORKERS_H_
