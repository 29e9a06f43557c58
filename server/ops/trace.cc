#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Trace(OpContext& context) {
  return context.run().node.tracer.Fetch(context.op().trace(), *context.result().mutable_trace());
}

}  // namespace kestrelfs::server::ops
