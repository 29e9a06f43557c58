#include "coord/placement/migrator.h"

#include "common/base/log.h"
#include "common/rules/cluster_layout.h"
#include "common/rules/records.h"
#include "coord/placement/record_mover.h"

namespace kestrelfs::coord {

namespace {

constexpr std::chrono::milliseconds kMigrationPoll{5};

v1::Migration StandStill(const v1::ClusterMap& map) {
  v1::Migration migration;
  *migration.mutable_slots() = map.slots();
  *migration.mutable_exceptions() = map.exceptions();
  *migration.mutable_pins() = map.pins();
  migration.set_groups(map.groups_size());
  return migration;
}

}  // namespace

absl::Status Migrator::AwaitEnd(Instant deadline) {
  while (maps_.view()->map().has_migration()) {
    if (clock_.Now() + kMigrationPoll >= deadline || !stop_.Sleep(kMigrationPoll))
      return Error(EBUSY, "files are still being moved; 'kestrelfs status' shows how far");
  }
  return absl::OkStatus();
}

absl::Status Migrator::Start(Plan plan, Instant deadline) {
  KFS_RETURN_IF_ERROR(AwaitEnd(deadline));
  KFS_RETURN_IF_ERROR(barrier_.RunAlone([&] {
    return maps_.Update([&](v1::ClusterMap& map) {
      if (map.has_migration()) return BeingMoved();
      v1::Migration migration = StandStill(map);
      const std::string unchanged = migration.SerializeAsString();
      KFS_RETURN_IF_ERROR(plan(map, migration));
      if (migration.SerializeAsString() == unchanged) return absl::OkStatus();
      *map.mutable_migration() = std::move(migration);
      map.set_placement_version(map.placement_version() + 1);
      return absl::OkStatus();
    });
  }));
  Resume();
  return absl::OkStatus();
}

void Migrator::Resume() {
  thread_.Run([this] {
    FailureLog failures;
    while (maps_.view()->map().has_migration() && !stop_.stopped()) {
      const absl::Status status = Step();
      if (status.ok()) continue;
      failures.Note("the migration waits", status);
      stop_.Sleep(std::chrono::milliseconds(200));
    }
  });
}

absl::Status Migrator::Step() {
  KFS_RETURN_IF_ERROR(mnodes_.SendUntilDone(mnodes_.ToEveryGroup(maps_.PushMapOp())).status());
  faults_.Reach("coord.move_announced");
  const rpc::ViewPtr view = maps_.view();
  const v1::Migration& migration = view->map().migration();
  if (migration.has_frozen_below()) return MoveWindow(*view);
  if (rules::ViewOf(migration.moved_below()) != rules::kEndOfKeys) return Freeze();
  const bool resizes = !std::ranges::equal(migration.slots(), view->map().slots());
  return resizes && !migration.closing() ? Close(*view) : Finish(*view);
}

absl::Status Migrator::Advance(absl::FunctionRef<void(v1::ClusterMap&)> change) {
  return maps_.Update([&](v1::ClusterMap& map) {
    change(map);
    map.set_placement_version(map.placement_version() + 1);
    return absl::OkStatus();
  });
}

absl::Status Migrator::Freeze() {
  std::vector<Addressed> measures;
  for (const v1::ScanOp::Table table :
       {v1::ScanOp::ENTRIES, v1::ScanOp::VERSIONS, v1::ScanOp::LEDGERS}) {
    if (!AllKnow(maps_.view()->map(), table)) continue;
    v1::Op measure = ScanOpFor(table);
    measure.mutable_scan()->set_leaving(true);
    measure.mutable_scan()->set_only_measure(true);
    std::ranges::move(mnodes_.ToEveryGroup(measure), std::back_inserter(measures));
  }
  KFS_ASSIGN_OR_RETURN(const auto results, mnodes_.SendUntilDone(std::move(measures)));
  KeyView end = rules::kEndOfKeys;
  for (const rpc::ResultPtr& result : results) {
    const std::string& cursor = result->records().cursor();
    if (!cursor.empty()) end = std::min(end, KeyView::Decode(cursor));
  }
  return barrier_.RunAlone([&] {
    return Advance([&](v1::ClusterMap& map) {
      rules::SetKey(end, *map.mutable_migration()->mutable_frozen_below());
    });
  });
}

absl::Status Migrator::MoveWindow(const rpc::ClusterView& view) {
  KFS_ASSIGN_OR_RETURN(const uint64_t swept,
                       RecordMover(mnodes_, faults_, view, v1::ScanOp::ENTRIES).Run());
  for (const v1::ScanOp::Table table :
       {v1::ScanOp::DEPARTURES, v1::ScanOp::VERSIONS, v1::ScanOp::LEDGERS})
    KFS_RETURN_IF_ERROR(RecordMover(mnodes_, faults_, view, table).Run().status());
  faults_.Reach("coord.move_done");
  return Advance([&](v1::ClusterMap& map) {
    v1::Migration& migration = *map.mutable_migration();
    *migration.mutable_moved_below() = migration.frozen_below();
    migration.clear_frozen_below();
    migration.set_swept(migration.swept() + swept);
  });
}

absl::Status Migrator::Close(const rpc::ClusterView& view) {
  KFS_RETURN_IF_ERROR(RecordMover(mnodes_, faults_, view, v1::ScanOp::GARBAGE).Run().status());
  // An rmdir between a page's scan and its adoption would leave a record behind.
  for (RecordMover deltas(mnodes_, faults_, view, v1::ScanOp::DELTAS); !deltas.done();)
    KFS_RETURN_IF_ERROR(barrier_.RunAlone([&] { return deltas.Step(); }));
  // Last, since dropping a delta record may have preserved it.
  KFS_RETURN_IF_ERROR(
      RecordMover(mnodes_, faults_, view, v1::ScanOp::DELTA_VERSIONS).Run().status());
  return Advance([](v1::ClusterMap& map) { map.mutable_migration()->set_closing(true); });
}

absl::Status Migrator::Finish(const rpc::ClusterView& view) {
  if (view.map().migration().closing()) {
    KFS_RETURN_IF_ERROR(RecordMover(mnodes_, faults_, view, v1::ScanOp::FILE_LOCKS).Run().status());
    KFS_RETURN_IF_ERROR(RecordMover(mnodes_, faults_, view, v1::ScanOp::RECEIPTS).Run().status());
  }
  return barrier_.RunAlone([&] {
    return Advance([](v1::ClusterMap& map) {
      v1::Migration& migration = *map.mutable_migration();
      map.mutable_slots()->Swap(migration.mutable_slots());
      map.mutable_exceptions()->Swap(migration.mutable_exceptions());
      map.mutable_pins()->Swap(migration.mutable_pins());
      while (std::cmp_greater(map.groups_size(), migration.groups()))
        map.mutable_groups()->RemoveLast();
      map.clear_migration();
    });
  });
}

}  // namespace kestrelfs::coord
