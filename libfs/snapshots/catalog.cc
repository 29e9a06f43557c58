#include "libfs/snapshots/catalog.h"

#include <algorithm>
#include <map>

#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/catalog.h"
#include "common/rules/snapshot_ids.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs {

namespace {

// An error names `subject`.
absl::StatusOr<v1::Catalog> AskCatalog(const libfs::Context& context, const v1::CatalogOp& op = {},
                                       std::string_view path = "/", std::string_view subject = {}) {
  if (context.base()) return Error(EINVAL, "a client from Client::At has no snapshot calls");
  libfs::Batch batch(context);
  *batch.AddForCoordinator(path).mutable_catalog() = op;
  batch.Run();
  absl::Status status = rpc::StatusOf(*batch.result(0));
  if (ErrorNumber(status) == ENOSYS) status = rules::NeedsUpgrade();
  if (!status.ok()) return subject.empty() ? status : libfs::About(subject, status);
  return batch.result(0)->catalog();
}

// By snapshot.
absl::StatusOr<std::map<uint64_t, uint64_t>> SumHeldBytes(const libfs::Context& context) {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context.session());
  libfs::Batch batch(context);
  for (uint32_t group = 0; group < session->transport().known_view()->groups(); ++group)
    batch.AddForGroup(group).mutable_stats();
  batch.Run();
  std::map<uint64_t, uint64_t> sums;
  for (size_t i = 0; i < batch.size(); ++i) {
    if (batch.result(i)->error() != libfs::kGroupIsGone) KFS_RETURN_IF_ERROR(batch.status(i));
    for (const auto& [number, bytes] : batch.result(i)->stats().held_bytes()) sums[number] += bytes;
  }
  return sums;
}

}  // namespace

std::string libfs::SnapshotPath(std::string_view name) { return JoinPath(kSnapshotsPath, name); }

absl::StatusOr<v1::Snapshot> libfs::FindSnapshot(const Context& context, std::string_view name) {
  if (ParentPath(name) == kSnapshotsPath) name = LastName(name);
  KFS_ASSIGN_OR_RETURN(const v1::Catalog catalog, AskCatalog(context));
  const auto found = std::ranges::find(catalog.snapshots(), name, &v1::Snapshot::name);
  if (found == catalog.snapshots().end())
    return About(SnapshotPath(name), Error(ENOENT, "there is no such snapshot"));
  return *found;
}

absl::StatusOr<std::string> Client::Snapshot(std::string_view path, std::string_view name) const {
  KFS_RETURN_IF_ERROR(libfs::About(path, CheckPath(path)));
  KFS_RETURN_IF_ERROR(libfs::About(path, libfs::FlushOpenFiles(*context_)));
  v1::CatalogOp op;
  op.mutable_take()->set_name(libfs::Bounded(name));
  op.mutable_take()->set_nonce(RandomId());
  KFS_RETURN_IF_ERROR(AskCatalog(*context_, op, path, path).status());
  return libfs::SnapshotPath(name);
}

absl::StatusOr<std::vector<SnapshotInfo>> Client::Snapshots() const {
  KFS_ASSIGN_OR_RETURN(const v1::Catalog catalog, AskCatalog(*context_));
  std::vector<SnapshotInfo> infos;
  if (catalog.snapshots().empty()) return infos;
  KFS_ASSIGN_OR_RETURN(auto held, SumHeldBytes(*context_));
  for (const v1::Snapshot& one : catalog.snapshots()) {
    infos.push_back({one.name(), one.path(), one.number(), one.time_ns(), one.uid(),
                     one.schedule() != 0, held[one.number()]});
  }
  return infos;
}

// By number, so that a repeat cannot delete a later one of the same name.
absl::Status Client::DeleteSnapshot(std::string_view name) const {
  KFS_ASSIGN_OR_RETURN(const v1::Snapshot snapshot, libfs::FindSnapshot(*context_, name));
  v1::CatalogOp op;
  op.set_drop(snapshot.number());
  return AskCatalog(*context_, op, "/", libfs::SnapshotPath(snapshot.name())).status();
}

absl::Status Client::ScheduleSnapshots(std::string_view path, std::chrono::seconds every,
                                       uint32_t keep) const {
  if (every.count() < 1)
    return libfs::About(path, Error(EINVAL, "snapshots are at least a second apart"));
  v1::CatalogOp op;
  op.mutable_plan()->set_every_seconds(every.count());
  op.mutable_plan()->set_keep(keep);
  return AskCatalog(*context_, op, path, path).status();
}

// The coordinator's call is harmless to repeat, and so cannot say that there was none.
absl::Status Client::EndSchedule(std::string_view path) const {
  KFS_ASSIGN_OR_RETURN(const v1::Catalog before, AskCatalog(*context_));
  v1::CatalogOp op;
  op.mutable_plan();
  KFS_RETURN_IF_ERROR(AskCatalog(*context_, op, path, path).status());
  KFS_ASSIGN_OR_RETURN(const v1::Catalog after, AskCatalog(*context_));
  const bool ended = std::ranges::any_of(before.schedules(), [&](const v1::Schedule& schedule) {
    return std::ranges::count(after.schedules(), schedule.id(), &v1::Schedule::id) == 0;
  });
  return ended ? absl::OkStatus() : libfs::About(path, Error(ENOENT, "it has no schedule"));
}

absl::StatusOr<std::vector<SnapshotSchedule>> Client::Schedules() const {
  KFS_ASSIGN_OR_RETURN(const v1::Catalog catalog, AskCatalog(*context_));
  std::vector<SnapshotSchedule> schedules;
  for (const v1::Schedule& one : catalog.schedules())
    schedules.push_back(
        {one.path(), std::chrono::seconds(one.every_seconds()), one.keep(), one.failure()});
  return schedules;
}

}  // namespace kestrelfs
