#ifndef KESTRELFS_LIBFS_LOCAL_TREE_H_
#define KESTRELFS_LIBFS_LOCAL_TREE_H_

#include <sys/stat.h>

#include <string>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"

namespace kestrelfs::libfs {

// Visits all that is below a local folder, with its path relative to the folder and its lstat.
// A directory's own entries all come before anything inside them. An error ends the walk.
absl::Status WalkLocalTree(
    const std::string& folder,
    absl::FunctionRef<absl::Status(const std::string& relative, const struct stat&)> visit);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_LOCAL_TREE_H_
