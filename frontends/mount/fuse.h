// libfuse, and the replies that many operations share.
#ifndef KESTRELFS_FRONTENDS_MOUNT_FUSE_H_
#define KESTRELFS_FRONTENDS_MOUNT_FUSE_H_

#define FUSE_USE_VERSION 312
#include <fuse3/fuse_lowlevel.h>

#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "kestrelfs/types.h"

namespace kestrelfs::mount {

using SessionPtr = std::unique_ptr<fuse_session, void (*)(fuse_session*)>;

// One in which the kernel checks the permissions.
absl::StatusOr<SessionPtr> NewSession(const fuse_lowlevel_ops& table,
                                      std::vector<std::string> flags, void* volume);

// Answers with the status's errno. A failure that no local file system has is logged, and is EIO.
void Reply(fuse_req_t request, const absl::Status& status);

struct stat StatOf(const FileInfo& info);

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_FUSE_H_
