#ifndef KESTRELFS_FRONTENDS_ARCHIVE_REAL_PATH_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_REAL_PATH_H_

#include "kestrelfs/client.h"

namespace kestrelfs::archive {

// Without symlinks or dots, as far as it exists. A job resolves its top once, and then follows no
// symlink, since those who may write the tree could lead it anywhere.
absl::StatusOr<std::string> RealPath(const Client& client, std::string_view path);

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_REAL_PATH_H_
