#include "server/ops/ops.h"
#include "server/stats/tracer.h"

namespace kestrelfs::server::ops {

absl::Status Trace(OpContext& context, Tracer& tracer) {
  return tracer.Fetch(context.op().trace(), *context.result().mutable_trace());
}

}  // namespace kestrelfs::server::ops
