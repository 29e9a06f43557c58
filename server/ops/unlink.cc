#include <sys/stat.h>

#include "common/rules/records.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Unlink(OpContext& context) {
  Target target;
  KFS_RETURN_IF_ERROR(context.Locate(Follow::kNever, target));
  if (target.walked.last != Walked::Last::kName) return Error(EISDIR);
  if (!target.exists) return Error(ENOENT);
  v1::Inode& inode = context.inode();
  if (target.walked.trailing_slash) return Error(S_ISDIR(inode.mode()) ? EISDIR : ENOTDIR);
  if (inode.stub())
    return context.Advise(v1::Result::ASK_COORDINATOR,
                          Error(EREMOTE, "the coordinator counts links"));
  if (const v1::UnlinkOp& op = context.op().unlink(); op.has_expected())
    KFS_RETURN_IF_ERROR(rules::CheckExpectation(op.expected(), inode));
  KFS_RETURN_IF_ERROR(CheckDelete(context.caller(), target.walked.directory(), rules::NodeOf(inode),
                                  /*expect_directory=*/false));
  KFS_RETURN_IF_ERROR(context.shard().Unlink(target.key(), inode));
  const uint64_t id = inode.quota() == 0 ? 0 : inode.id();
  context.result().clear_inode();
  if (id != 0) context.inode().set_id(id);  // The caller may have it open; see Count.
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
