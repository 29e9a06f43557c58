#include <sys/stat.h>

#include "common/rules/records.h"
#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Prepare(OpContext& context) {
  const v1::PrepareOp& prepare = context.op().prepare();
  if (prepare.transaction() == 0) return Error(EINVAL, "a lock needs a transaction");
  const KeyView key = rules::ViewOf(prepare.key());
  // The coordinator sends the rest of the transaction to the MNode that it chose for this step.
  if (context.view().Owner(key) != context.group() || context.view().IsMoving(key)) {
    return context.Advise(v1::Result::RETRY, Error(EBUSY, "the cluster map is changing"));
  }
  KFS_RETURN_IF_ERROR(context.Claim(key));
  context.shard().Lock(key, prepare.transaction());
  KFS_ASSIGN_OR_RETURN(const bool found, context.shard().Get(key, context.inode()));
  if (!found) {
    context.result().clear_inode();
    return absl::OkStatus();
  }
  // Here and not in Finish, whose inodes come from this result.
  KFS_RETURN_IF_ERROR(context.shard().Preserve(key, context.inode()));
  if (prepare.has_preview() && !context.inode().stub())
    KFS_RETURN_IF_ERROR(ChangeAttributes(context, prepare.preview()));
  return S_ISREG(context.inode().mode()) ? context.shard().LoadContent(context.inode())
                                         : absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
