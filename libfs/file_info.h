#ifndef KESTRELFS_LIBFS_FILE_INFO_H_
#define KESTRELFS_LIBFS_FILE_INFO_H_

#include "kestrelfs/types.h"
#include "proto/types.pb.h"

namespace kestrelfs::libfs {

inline FileInfo InfoOf(const v1::Inode& inode) {
  return {.inode = inode.id(),
          .mode = inode.mode(),
          .nlink = inode.unlinked() ? 0U : 1U,
          .uid = inode.uid(),
          .gid = inode.gid(),
          .size = inode.size(),
          .atime_ns = inode.atime_ns(),
          .mtime_ns = inode.mtime_ns(),
          .ctime_ns = inode.ctime_ns()};
}

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_INFO_H_
