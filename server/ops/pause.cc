#include <utility>

#include "server/namespace/snapshots.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Pause(OpContext& context, Snapshots& snapshots) {
  const v1::PauseOp& pause = context.op().pause();
  if (pause.id() == 0) return Error(EINVAL, "a pause needs an id");
  if (pause.resume()) {
    context.run().effects.thawed = true;
    return snapshots.Resume(pause.id());
  }
  // A late copy must not make a pause that has lapsed look whole.
  const rpc::ClusterView* const view = context.run().replica.view();
  if (view == nullptr || view->catalog().epoch() >= pause.epoch())
    return Error(EBUSY, "the pause belongs to another cluster map");
  if (!std::exchange(context.task().paused, true)) snapshots.Pause(pause.id());
  KFS_RETURN_IF_ERROR(snapshots.CheckPaused(pause.id()));
  return context.AwaitHandovers();
}

}  // namespace kestrelfs::server::ops
