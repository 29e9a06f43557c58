#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status GetDelta(OpContext& context) {
  const uint64_t directory = context.op().get_delta().directory();
  KFS_RETURN_IF_ERROR(context.AwaitLocksUnder(directory));
  v1::Listing& listing = *context.result().mutable_listing();
  listing.set_directory(directory);
  context.result().set_groups(context.view().groups());
  listing.set_placement_version(context.view().map().placement_version());
  return context.shard().GetDelta(directory, *context.result().mutable_delta()).status();
}

}  // namespace kestrelfs::server::ops
