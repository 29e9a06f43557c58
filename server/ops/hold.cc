#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Hold(OpContext& context) {
  return context.run().node.holds.Replace(context.op().hold());
}

}  // namespace kestrelfs::server::ops
