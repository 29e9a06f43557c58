#ifndef KESTRELFS_TOOLS_ADMIN_FSCK_H_
#define KESTRELFS_TOOLS_ADMIN_FSCK_H_

#include <optional>
#include <vector>

#include "kestrelfs/admin.h"
#include "libfs/namespace/context.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::libfs {

// One step of a repair.
struct Fix {
  std::optional<uint32_t> group;  // By default, the owner of the key.
  v1::RepairOp op;
  bool into_lost_and_found = false;  // That directory is the key's parent.
};

struct Finding {
  FsckReport::Problem problem;
  // In order. None if nothing can be done.
  std::vector<Fix> fixes;
  bool repaired = false;
};

// One pass over a snapshot. It fills in the report's counts, and with FsckOptions::repair replaces
// bad copies as it goes. It needs memory for each directory, and 8 bytes for each file.
absl::StatusOr<std::vector<Finding>> CheckVolume(const Context& context, const FsckOptions& options,
                                                 FsckReport& report);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_ADMIN_FSCK_H_
