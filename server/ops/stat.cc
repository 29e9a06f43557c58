#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Stat(OpContext& context) {
  const Follow follow = context.op().stat().no_follow() ? Follow::kIfSlash : Follow::kAlways;
  Target target;
  KFS_RETURN_IF_ERROR(context.LocateExisting(follow, target));
  context.inode().clear_content();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
