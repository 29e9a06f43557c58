#include "server/ops/ops.h"
#include "server/ops/xattr_rules.h"

namespace kestrelfs::server::ops {

absl::Status Stat(OpContext& context) {
  const Follow follow = context.op().stat().no_follow() ? Follow::kIfSlash : Follow::kAlways;
  Target target;
  KFS_RETURN_IF_ERROR(context.LocateExisting(follow, target));
  context.inode().clear_content();
  const v1::StatOp& stat = context.op().stat();
  if (stat.has_xattr())
    return GetXattr(context.caller(), context.inode(), stat.xattr(), context.result());
  if (stat.list_xattrs()) ListXattrs(context.caller(), context.inode(), context.result());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
