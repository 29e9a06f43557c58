// FUSE's operations, by subject. Each function fills in its part of the table. What none fills in
// gets ENOSYS, which the kernel turns into the right errno or a fallback of its own.
#ifndef KESTRELFS_FRONTENDS_MOUNT_OPS_OPERATIONS_H_
#define KESTRELFS_FRONTENDS_MOUNT_OPS_OPERATIONS_H_

#include <atomic>
#include <memory>

#include "frontends/mount/fuse.h"
#include "kestrelfs/file.h"

namespace kestrelfs::mount {

void AddNameOperations(fuse_lowlevel_ops& table);
void AddAttributeOperations(fuse_lowlevel_ops& table);
void AddDirectoryOperations(fuse_lowlevel_ops& table);
void AddFileOperations(fuse_lowlevel_ops& table);
void AddLockOperations(fuse_lowlevel_ops& table);

// What fuse_file_info::fh points to, for a file. An open or a create makes it, and the release
// deletes it. Several workers may use it at once.
struct OpenedFile {
  std::shared_ptr<File> file;
  bool writable;
  uint64_t number;  // Never used again in this mount.
  std::atomic<bool> written = false;

  static OpenedFile& Of(const fuse_file_info* info) {
    return *reinterpret_cast<OpenedFile*>(info->fh);  // NOLINT(performance-no-int-to-ptr)
  }
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_OPS_OPERATIONS_H_
