#ifndef KESTRELFS_LIBFS_FILE_LOCKS_H_
#define KESTRELFS_LIBFS_FILE_LOCKS_H_

#include <optional>

#include "kestrelfs/types.h"
#include "libfs/transport.h"

namespace kestrelfs::libfs {

// Sets the lock, or with `only_test` gives one that conflicts with it.
absl::StatusOr<std::optional<FileLock>> RequestLock(Transport& transport, uint64_t inode_id,
                                                    const FileLock& lock, bool only_test);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_LOCKS_H_
