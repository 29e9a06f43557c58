#include "common/base/limits.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"
#include "server/ops/snapshot_view.h"

namespace kestrelfs::server::ops {

absl::Status Locate(OpContext& context) {
  const auto& directories = context.op().locate().directories();
  if (std::cmp_greater(directories.size(), kMaxLocatedDirectories)) return Error(EMSGSIZE);
  const rpc::ClusterView* const view = context.run().replica.view();
  if (view == nullptr || view->map().has_migration() || view->map().restoring() != 0 ||
      !context.shard().txn().Get(kv::kMeta, kPlacesWholeKey)) {
    return context.Advise(v1::Result::RETRY, Error(EBUSY, "its directories are not all known"));
  }
  StartListing(context, 0);
  for (const uint64_t directory : directories)
    context.shard().history().AddPlacesOf(directory, *context.result().mutable_places());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
