#ifndef KESTRELFS_LIBFS_FILE_FILE_LOCKS_H_
#define KESTRELFS_LIBFS_FILE_FILE_LOCKS_H_

#include <optional>

#include "kestrelfs/types.h"
#include "libfs/transport/transport.h"

namespace kestrelfs::libfs {

// Sets the lock, or with `only_test` gives one that conflicts with it.
// `op` has the caller's credentials, and the file's handle.
absl::StatusOr<std::optional<FileLock>> RequestLock(Transport& transport, v1::Op op,
                                                    const FileLock& lock, bool only_test);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_FILE_LOCKS_H_
