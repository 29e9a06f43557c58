#ifndef KESTRELFS_LIBFS_NAMESPACE_EXACT_DIRECTORIES_H_
#define KESTRELFS_LIBFS_NAMESPACE_EXACT_DIRECTORIES_H_

#include <vector>

#include "kestrelfs/types.h"
#include "libfs/namespace/context.h"

namespace kestrelfs::libfs {

struct InexactDirectory {
  FileInfo* info;        // Borrowed, and changed in place.
  int64_t mtime_set_ns;  // Of its inode.
};

// Adds every MNode's share to each directory's attributes. One that it has not reached has no
// totals.
absl::Status MakeExact(const Context& context, std::vector<InexactDirectory> directories);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_EXACT_DIRECTORIES_H_
