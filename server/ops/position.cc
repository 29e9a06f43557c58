#include "common/kv/replicator.h"
#include "server/namespace/invalidation_log.h"
#include "server/ops/ops.h"
#include "server/stats/counters.h"

namespace kestrelfs::server::ops {

absl::Status Position(OpContext& context, InvalidationLog& invalidated, Counters& counters) {
  const v1::PositionOp& op = context.op().position();
  const rpc::ClusterView* const view = context.run().replica.view();
  if (context.run().database.replicator() == nullptr || view == nullptr)
    return Error(ENOTSUP, "the MNode has no followers");
  const absl::StatusOr<bool> confirmed = context.run().database.replicator()->Confirm(
      context.shard().txn(), op.member(), op.index(), op.stamp());
  if (ErrorNumber(confirmed.status()) == EINPROGRESS) KFS_RETURN_IF_ERROR(context.AwaitCommit());

  v1::CommitPosition& position = *context.result().mutable_position();
  position.set_confirmed(confirmed.value_or(false));
  position.set_map_version(view->map().version());
  invalidated.TellNews(op, position);
  if (position.confirmed() && !position.all_invalidated() && position.invalidated().empty()) {
    counters.follower_reads += op.reads();
    ++counters.follower_batches;
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
