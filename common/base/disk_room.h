#ifndef KESTRELFS_COMMON_BASE_DISK_ROOM_H_
#define KESTRELFS_COMMON_BASE_DISK_ROOM_H_

#include <sys/statvfs.h>

#include <algorithm>
#include <cstdint>
#include <string>

#include "common/base/limits.h"

namespace kestrelfs {

// The free space of a server's disk. File data stops at a reserve, and new metadata at half of it,
// so that deleting, which needs room too, always has some.
struct DiskRoom {
  // One that cannot be measured counts as roomy, and its writes then tell.
  static DiskRoom Of(const std::string& folder) {
    struct statvfs info;
    if (statvfs(folder.c_str(), &info) != 0 || info.f_blocks == 0)
      return {UINT64_MAX / 2, kMaxDiskReserve};
    return {info.f_bavail * info.f_frsize,
            std::clamp<uint64_t>(info.f_blocks * info.f_frsize / 16, 4 * kMiB, kMaxDiskReserve)};
  }

  uint64_t for_data() const { return free - std::min(free, reserve); }
  bool takes_metadata() const { return free + reusable >= reserve / 2; }

  uint64_t free = 0;
  uint64_t reserve = 0;
  uint64_t reusable = 0;  // Free pages that a database's file still holds.
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_DISK_ROOM_H_
