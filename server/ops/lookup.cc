#include "common/rules/records.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Lookup(OpContext& context) {
  const KeyView key = rules::ViewOf(context.op().lookup().key());
  KFS_RETURN_IF_ERROR(context.Claim(key));
  KFS_ASSIGN_OR_RETURN(const bool found, context.shard().Get(key, context.inode()));
  context.inode().clear_content();
  return found ? absl::OkStatus() : Error(ENOENT);
}

}  // namespace kestrelfs::server::ops
