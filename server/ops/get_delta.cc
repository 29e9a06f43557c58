#include "common/base/limits.h"
#include "server/ops/ops.h"
#include "server/ops/snapshot_view.h"

namespace kestrelfs::server::ops {

absl::Status GetDelta(OpContext& context) {
  const v1::GetDeltaOp& op = context.op().get_delta();
  if (std::cmp_greater(op.others_size(), kMaxScanRecords)) return Error(EMSGSIZE);
  KFS_ASSIGN_OR_RETURN(const v1::Snapshot* snapshot, context.NeedSnapshot(op.snapshot()));
  if (!op.others().empty()) {
    KFS_RETURN_IF_ERROR(context.AwaitLocks(""));
  } else if (snapshot == nullptr) {
    KFS_RETURN_IF_ERROR(context.AwaitLocksUnder(op.directory()));
  }
  StartListing(context, op.directory());
  KFS_ASSIGN_OR_RETURN(*context.result().mutable_delta(),
                       ShareOfDirectory(context, snapshot, op.directory()));
  v1::Delta delta;
  for (const uint64_t other : op.others()) {
    KFS_ASSIGN_OR_RETURN(const bool found, context.shard().GetDelta(other, delta));
    context.result().add_changed_ns(found ? delta.mtime_ns() : 0);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
