#include "server/ops/ops.h"
#include "server/stats/load_collector.h"

namespace kestrelfs::server::ops {

absl::Status Load(OpContext& context, LoadCollector& collector) {
  collector.Report(context.op().load().reset(), *context.result().mutable_epochs());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
