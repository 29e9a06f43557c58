#ifndef KESTRELFS_FRONTENDS_MOUNT_MOUNT_POINT_H_
#define KESTRELFS_FRONTENDS_MOUNT_MOUNT_POINT_H_

#include <string>

#include "absl/status/statusor.h"

namespace kestrelfs::mount {

// Unmounts what a dead daemon has left at `path`, and gives the absolute path of the directory.
absl::StatusOr<std::string> PrepareMountPoint(const std::string& path);

// Whether `path` is a mount of KestrelFS whose daemon has gone.
bool IsStale(const std::string& path);

// Takes the mount out of the tree at once, also while it is busy.
absl::Status DetachMount(const std::string& path);

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_MOUNT_POINT_H_
