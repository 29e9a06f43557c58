#include <sys/stat.h>

#include <array>

#include "coord/ops/ops.h"

namespace kestrelfs::coord::ops {

absl::Status SetAttr(Transaction& txn) {
  const v1::SetAttrOp& change = txn.op().set_attr();
  if (change.has_size()) return Error(EINVAL, "an MNode changes a file's size");
  Walked walked;
  const Follow follow = change.no_follow() ? Follow::kIfSlash : Follow::kAlways;
  KFS_RETURN_IF_ERROR(txn.LockPaths(std::array{txn.PathOfOp(follow, walked)}));

  const std::array keys = {walked.key};
  KFS_ASSIGN_OR_RETURN(const auto inodes, txn.Prepare(keys, &change));
  const v1::Inode* changed = inodes.front();
  KFS_RETURN_IF_ERROR(txn.CheckFound(changed));
  if (changed->stub()) return Error(ESTALE, "the directory was replaced meanwhile");
  // MNodes make symlinks without the coordinator's locks.
  if (S_ISLNK(changed->mode()) && walked.follows_link) return txn.Retry(Error(EAGAIN));
  if (S_ISDIR(changed->mode())) {
    KFS_RETURN_IF_ERROR(txn.Invalidate(keys));
  } else if (walked.trailing_slash) {
    return Error(ENOTDIR);
  }
  *txn.ChangeAt(walked.key).mutable_put() = *changed;
  txn.AnswerWith(*changed, walked.key);
  return txn.Commit();
}

}  // namespace kestrelfs::coord::ops
