#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

// This only makes a quota exact sooner. An orphan that is written is counted whatever its client
// says, and so is one that the reclaimer finds held.
absl::Status Count(OpContext& context) {
  if (!context.op().has_handle()) return Error(EBADF, "only an open file can be counted");
  Target target;
  KFS_RETURN_IF_ERROR(context.LocateExisting(Follow::kNever, target));
  v1::Inode& inode = context.inode();
  if (inode.unlinked() && inode.quota() != 0) {
    inode.set_counted(context.op().count().open());
    KFS_RETURN_IF_ERROR(context.shard().Update(target.key(), inode.size(), inode));
  }
  inode.clear_content();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
