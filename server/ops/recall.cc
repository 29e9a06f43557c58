#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Recall(OpContext& context) {
  KFS_RETURN_IF_ERROR(context.run().receipts.Recall(context.op().id(), context.result()));
  context.result().set_groups(context.view().groups());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
