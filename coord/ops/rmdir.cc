#include <array>

#include "coord/ops/links.h"
#include "coord/ops/ops.h"

namespace kestrelfs::coord::ops {

absl::Status Rmdir(Transaction& txn) {
  Walked walked;
  KFS_RETURN_IF_ERROR(txn.LockPaths(std::array{txn.PathOfOp(Follow::kNever, walked)}));
  if (walked.last == Walked::Last::kDotDot) return Error(ENOTEMPTY);
  if (walked.last == Walked::Last::kDot) return Error(EINVAL);
  if (walked.last == Walked::Last::kRoot) return Error(EBUSY);

  const std::array keys = {walked.key};
  KFS_ASSIGN_OR_RETURN(const auto inodes, txn.Prepare(keys));
  const v1::Inode* victim = inodes.front();
  if (victim == nullptr) return Error(ENOENT);
  KFS_ASSIGN_OR_RETURN(const Node node, NodeBehind(txn, *victim));
  KFS_RETURN_IF_ERROR(CheckDelete(txn.caller(), walked.directory(), node,
                                  /*expect_directory=*/true));
  KFS_RETURN_IF_ERROR(txn.Invalidate(keys, victim->id()));
  txn.ChangeAt(walked.key).set_remove(true);
  return txn.Commit();
}

}  // namespace kestrelfs::coord::ops
