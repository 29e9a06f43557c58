// libfuse, and the replies that many operations share.
#ifndef KESTRELFS_FRONTENDS_MOUNT_FUSE_H_
#define KESTRELFS_FRONTENDS_MOUNT_FUSE_H_

#define FUSE_USE_VERSION 312
#include <fuse3/fuse_lowlevel.h>

#include "absl/status/status.h"
#include "kestrelfs/types.h"

namespace kestrelfs::mount {

// Answers with the status's errno. A failure that no local file system has is logged, and is EIO.
void Reply(fuse_req_t request, const absl::Status& status);

struct stat StatOf(const FileInfo& info);

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_FUSE_H_
