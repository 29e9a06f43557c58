#ifndef KESTRELFS_LIBFS_FILE_REPACK_H_
#define KESTRELFS_LIBFS_FILE_REPACK_H_

#include "libfs/file/file_address.h"

namespace kestrelfs::libfs {

// Puts one stretch of adjacent extents of up to `small_bytes` each into a single blob, as many
// commits of appends leave them. It is only an optimisation, so a failure is nobody's error: it
// gives the result of its commit, or null if the file is still `inode`, as far as it knows.
rpc::ResultPtr Repack(Transport& transport, FileAddress& file, const v1::Inode& inode,
                      size_t small_bytes);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_REPACK_H_
