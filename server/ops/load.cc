#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Load(OpContext& context) {
  context.run().node.collector.Report(context.op().load().reset(),
                                      *context.result().mutable_epochs());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
