#include "server/namespace/open_file_leases.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Hold(OpContext& context, OpenFileLeases& leases) {
  return leases.Replace(context.op().hold());
}

}  // namespace kestrelfs::server::ops
