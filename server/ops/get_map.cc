#include "common/rules/catalog.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status GetMap(OpContext& context) {
  const rpc::ClusterView* view = context.run().replica.view();
  if (view == nullptr)
    return context.Advise(v1::Result::RETRY, Error(EBUSY, "the MNode is starting"));
  if (rpc::Wants(context.op().get_map(), view->map()))
    rules::GiveMapToClient(view->map(), context.result());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
