#include "tools/admin/snapshot.h"

#include "common/base/status.h"
#include "common/rpc/round.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::libfs {

absl::StatusOr<rpc::ResultPtr> AskCoordinator(const Context& context, const v1::Op& op) {
  Batch batch(context);
  batch.AddForCoordinator().MergeFrom(op);
  batch.Run();
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*batch.result(0)));
  return batch.result(0);
}

absl::StatusOr<std::unique_ptr<VolumeSnapshot>> VolumeSnapshot::Take(const Context& context) {
  KFS_ASSIGN_OR_RETURN(Session * session, context.session());
  std::unique_ptr<VolumeSnapshot> snapshot(new VolumeSnapshot(context, session->transport()));
  v1::Op take;
  take.mutable_snapshot()->set_id(snapshot->id_);
  KFS_ASSIGN_OR_RETURN(const rpc::ResultPtr result, AskCoordinator(context, take));
  KFS_RETURN_IF_ERROR(rules::CheckMap(result->map()));
  snapshot->layout_.emplace(result->map());
  KFS_RETURN_IF_ERROR(session->transport().LatestView().status());
  snapshot->renewer_.emplace(SystemScheduler(), kSnapshotLease / 6,
                             [self = snapshot.get()](const StopSignal& stop) {
                               self->TellMNodes(v1::SnapshotOp::RENEW, &stop);
                             });
  return snapshot;
}

VolumeSnapshot::~VolumeSnapshot() {
  renewer_.reset();
  if (layout_) TellMNodes(v1::SnapshotOp::RELEASE, nullptr);
}

// A failure shows at the next Scan, or is cured by the lease.
void VolumeSnapshot::TellMNodes(v1::SnapshotOp::Step step, const StopSignal* stop) const {
  v1::Op op;
  op.mutable_snapshot()->set_id(id_);
  op.mutable_snapshot()->set_step(step);
  const rpc::ViewPtr view = transport_.known_view();
  rpc::Round round;
  for (uint32_t group = 0; group < view->groups(); ++group) round.Add(view->mnode(group), op);
  round.Run(Now() + std::chrono::seconds(2), stop);
}

absl::Status VolumeSnapshot::CheckNotRestoring() const {
  if (layout_->map().restoring() == 0) return absl::OkStatus();
  return Error(EBUSY, "a restore into this volume has not finished; run it again to the end");
}

absl::Status VolumeSnapshot::CheckHeld() const {
  Batch batch(context_);
  for (uint32_t group = 0; group < layout_->groups(); ++group) {
    v1::SnapshotOp& renew = *batch.AddForGroup(group).mutable_snapshot();
    renew.set_id(id_);
    renew.set_step(v1::SnapshotOp::RENEW);
  }
  batch.Run();
  for (uint32_t group = 0; group < layout_->groups(); ++group)
    KFS_RETURN_IF_ERROR(batch.status(group));
  return absl::OkStatus();
}

absl::Status VolumeSnapshot::Scan(uint32_t group, v1::ScanOp::Table table, Visitor visit,
                                  bool only_blobs) const {
  // The first release's MNodes would answer with their entries.
  const bool of_versions = table == v1::ScanOp::VERSIONS || table == v1::ScanOp::DELTA_VERSIONS;
  if (of_versions && layout_->catalog().epoch() == 0) return absl::OkStatus();
  std::string cursor;
  do {
    Batch batch(context_);
    v1::ScanOp& scan = *batch.AddForGroup(group).mutable_scan();
    scan.set_table(table);
    scan.set_cursor(cursor);
    scan.set_snapshot(id_);
    scan.set_knows_versions(true);
    scan.set_only_blobs(only_blobs);
    batch.Run();
    KFS_RETURN_IF_ERROR(batch.status(0));
    KFS_RETURN_IF_ERROR(visit(batch.result(0)->records()));
    cursor = batch.result(0)->records().cursor();
  } while (!cursor.empty());
  return absl::OkStatus();
}

absl::Status VolumeSnapshot::ScanAll(v1::ScanOp::Table table, Visitor visit) const {
  for (uint32_t group = 0; group < layout_->groups(); ++group)
    KFS_RETURN_IF_ERROR(Scan(group, table, visit));
  return absl::OkStatus();
}

}  // namespace kestrelfs::libfs
