#include "server/namespace/tables.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

// The executor erased the keys from the replica before it queued this. Every mutation that had
// resolved through them is therefore in this transaction or an earlier one.
absl::Status Invalidate(OpContext& context) {
  const uint64_t directory = context.op().invalidate().directory();
  if (directory == 0) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(context.AwaitLocksUnder(directory));
  if (context.shard().HasChildren(directory)) return Error(ENOTEMPTY);
  if (context.shard().txn().Get(kDeltas, EncodeU64(directory))) context.result().mutable_delta();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
