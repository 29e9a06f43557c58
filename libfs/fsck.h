#ifndef KESTRELFS_LIBFS_FSCK_H_
#define KESTRELFS_LIBFS_FSCK_H_

#include "absl/status/statusor.h"
#include "kestrelfs/admin.h"
#include "libfs/context.h"

namespace kestrelfs::libfs {

// One pass over every MNode's records. The problems come sorted. It needs memory for each
// directory, and 8 bytes for each file.
absl::StatusOr<FsckReport> CheckVolume(const Context& context, const FsckOptions& options);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FSCK_H_
