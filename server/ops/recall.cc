#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Recall(OpContext& context) {
  return context.run().receipts.Recall(context.op().id(), context.result());
}

}  // namespace kestrelfs::server::ops
