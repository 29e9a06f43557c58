#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status GetMap(OpContext& context) {
  const rpc::ClusterView* view = context.run().replica.view();
  if (view == nullptr)
    return context.Advise(v1::Result::RETRY, Error(EBUSY, "the MNode is starting"));
  if (rpc::Wants(context.op().get_map(), view->map()))
    *context.result().mutable_map() = view->map();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
