#include "server/namespace/open_file_leases.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Hold(OpContext& context, OpenFileLeases& leases) {
  KFS_RETURN_IF_ERROR(leases.Replace(context.op().hold()));
  context.result().set_hold_ms(
      std::chrono::duration_cast<std::chrono::milliseconds>(leases.Interval()).count());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
