#ifndef KESTRELFS_FRONTENDS_ARCHIVE_FUSE_WRITABLE_VOLUME_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_FUSE_WRITABLE_VOLUME_H_

#include <memory>
#include <unordered_map>

#include "frontends/archive/writable/file_system.h"
#include "frontends/mount/fuse.h"
#include "frontends/mount/mount.h"

namespace kestrelfs::archive::live {

// What the operations of a writable mount share: the file system, and where the inodes live that
// the kernel knows. The kernel's number for an inode is its own, except for the mount's top.
// Thread-safe.
class Volume {
 public:
  Volume(FileSystem& system, const mount::Options& options, uint64_t top)
      : system(system), options(options), top_(top) {}

  static Volume& Of(fuse_req_t request) {
    return *static_cast<Volume*>(fuse_req_userdata(request));
  }

  uint64_t InodeOf(fuse_ino_t node) const { return node == FUSE_ROOT_ID ? top_ : node; }
  Place PlaceOf(fuse_ino_t node);
  // Counts one lookup, which the kernel is about to be told of.
  fuse_entry_param Remember(const Found& found);
  void Forget(fuse_ino_t node, uint64_t lookups);
  void Move(Place place);
  // Notes the version that a file is opened at. Returns whether the kernel's copy is of that one.
  bool IsCached(fuse_ino_t node, uint64_t version);

  FileSystem& system;
  const mount::Options& options;
  fuse_session* session = nullptr;  // Set before the first request.

 private:
  struct Known {
    uint64_t home = 0;
    uint64_t lookups = 0;
    uint64_t version = 0;
  };

  const uint64_t top_;
  Mutex mutex_;
  std::unordered_map<fuse_ino_t, Known> nodes_ ABSL_GUARDED_BY(mutex_);
};

// For the operations.
void ReplyWithEntry(fuse_req_t request, const absl::StatusOr<Found>& found);
absl::StatusOr<Found> MakeFor(fuse_req_t request, fuse_ino_t parent, const char* name, Entry entry);
void AddNameOperations(fuse_lowlevel_ops& table);
void AddFileOperations(fuse_lowlevel_ops& table);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_FUSE_WRITABLE_VOLUME_H_
