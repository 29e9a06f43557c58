#include <sys/stat.h>
#include <unistd.h>

#include "common/base/limits.h"
#include "server/namespace/content_editor.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

v1::Op LendOpFor(const v1::Op& clone) {
  const v1::CloneOp& wish = clone.clone();
  v1::Op op;
  *op.mutable_credentials() = clone.credentials();
  *op.mutable_handle() = wish.source();
  v1::LendOp& lend = *op.mutable_lend();
  lend.set_offset(wish.range().source_offset());
  lend.set_length(wish.has_range() ? wish.range().length() : kMaxFileBytes);
  if (wish.has_source_version()) lend.set_version(wish.source_version());
  return op;
}

absl::Status Lend(OpContext& context) {
  const v1::LendOp& lend = context.op().lend();
  if (!context.op().has_credentials() || !context.op().has_handle())
    return Error(EINVAL, "a loan needs credentials and a handle");
  if (lend.offset() > kMaxFileBytes || lend.length() > kMaxFileBytes) return Error(EINVAL);
  Target target;
  KFS_RETURN_IF_ERROR(context.LocateExisting(Follow::kNever, target));
  v1::Inode& inode = context.inode();
  // The reclaimer may be releasing the shares of a copy that a migration has left behind.
  if (inode.unlinked()) return Error(ESTALE, "the file to be cloned has been removed");
  if (inode.id() == kSnapshotsId) return Error(EINVAL, "snapshots are cloned one at a time");
  if (context.checks_access() && (S_ISREG(inode.mode()) || S_ISDIR(inode.mode())))
    KFS_RETURN_IF_ERROR(CheckAccess(context.caller(), rules::NodeOf(inode), R_OK));
  if (lend.has_version() && lend.version() != inode.version())
    return Error(EAGAIN, "the file to be cloned has changed");
  if (!S_ISREG(inode.mode())) return absl::OkStatus();

  KFS_RETURN_IF_ERROR(context.shard().LoadContent(inode));
  v1::Content lent = SliceOf(inode.content(), lend.offset(), lend.offset() + lend.length());
  if (context.shard().SplitShares(*inode.mutable_content(), lent))
    KFS_RETURN_IF_ERROR(context.RewriteFound());
  *inode.mutable_content() = std::move(lent);
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
