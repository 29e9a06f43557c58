#include <sys/stat.h>

#include <array>

#include "common/rules/records.h"
#include "coord/ops/links.h"
#include "coord/ops/ops.h"

namespace kestrelfs::coord::ops {

// MNodes unlink all but stubs. The name may have become something else on its way here.
absl::Status Unlink(Transaction& txn) {
  Walked walked;
  KFS_RETURN_IF_ERROR(txn.LockPaths(std::array{txn.PathOfOp(Follow::kNever, walked)}));
  if (walked.last != Walked::Last::kName) return Error(EISDIR);
  KFS_ASSIGN_OR_RETURN(const auto inodes, txn.Prepare(std::array{walked.key}));
  const v1::Inode* victim = inodes.front();
  if (victim == nullptr) return Error(ENOENT);
  if (walked.trailing_slash) return Error(S_ISDIR(victim->mode()) ? EISDIR : ENOTDIR);
  const bool stub = victim->stub();
  if (stub) {
    KFS_ASSIGN_OR_RETURN(victim, PrepareHome(txn, *victim));
  }
  if (const v1::UnlinkOp& op = txn.op().unlink(); op.has_expected())
    KFS_RETURN_IF_ERROR(rules::CheckExpectation(op.expected(), *victim));
  KFS_RETURN_IF_ERROR(CheckDelete(txn.caller(), walked.directory(), rules::NodeOf(*victim),
                                  /*expect_directory=*/false));
  txn.ChangeAt(walked.key).set_remove(true);
  if (stub) CountLink(txn, *victim, -1);
  return txn.Commit();
}

}  // namespace kestrelfs::coord::ops
