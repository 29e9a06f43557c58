#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Hold(OpContext& context) {
  return context.run().node.leases.Replace(context.op().hold());
}

}  // namespace kestrelfs::server::ops
