#include "common/rules/records.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Lookup(OpContext& context) {
  KFS_ASSIGN_OR_RETURN(const bool found, context.ReadKey(context.op().lookup().key()));
  context.inode().clear_content();
  return found ? absl::OkStatus() : Error(ENOENT);
}

}  // namespace kestrelfs::server::ops
