#include "server/background/repair_scanner.h"

#include "absl/functional/function_ref.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/kv/record.h"
#include "common/rules/copies.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "server/namespace/repair_mark.h"
#include "server/namespace/shard.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

// Shows `visit` each stored blob of one record, and stores the record again if that returns true.
absl::Status VisitBlobs(Shard& shard, kv::Table table, std::string_view key, std::string_view value,
                        absl::FunctionRef<bool(v1::Blob&)> visit) {
  bool changed = false;
  if (table.index == kGarbage.index) {
    v1::Garbage garbage;
    KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, garbage));
    if (garbage.inode_id() == 0) return absl::OkStatus();  // Nobody can have it open.
    for (v1::Blob& blob : *garbage.mutable_blobs()) changed |= visit(blob);
    if (changed) kv::PutRecord(shard.txn(), kGarbage, key, garbage);
    return absl::OkStatus();
  }
  const bool named = table.index == kEntries.index;
  v1::Departure departure;
  KFS_RETURN_IF_ERROR(named ? kv::ParseRecord(key, value, *departure.mutable_orphan())
                            : kv::ParseRecord(key, value, departure));
  if (!departure.has_orphan()) return absl::OkStatus();
  v1::Inode& inode = *departure.mutable_orphan();
  KFS_RETURN_IF_ERROR(shard.LoadContent(inode));
  for (v1::Extent& extent : *inode.mutable_content()->mutable_extents())
    changed |= !rules::IsLinked(extent.blob()) && visit(*extent.mutable_blob());
  if (changed) named ? shard.Rewrite(KeyView::Decode(key), inode) : shard.PutDeparture(departure);
  return absl::OkStatus();
}

}  // namespace

RepairScanner::RepairScanner(Scheduler& scheduler, kv::Database& database, uint32_t group,
                             security::ChannelCredentialsPtr credentials,
                             std::function<rpc::ViewPtr()> view)
    : clock_(scheduler),
      database_(database),
      group_(group),
      view_(std::move(view)),
      repair_(scheduler, std::move(credentials)),
      thread_(scheduler, std::chrono::milliseconds(500), [this](const StopSignal& stop) {
        const Instant start = clock_.Now();
        if (start < next_pass_) return;
        const absl::Status status = RunPass(stop);
        next_pass_ = clock_.Now() + (clock_.Now() - start) * (status.ok() ? 1 : 4);
        if (!kv::IsUnavailable(status))
          failures_.Note(Cat("mnode ", group_, " cannot restore all copies"), status);
      }) {}

absl::Status RepairScanner::RunPass(const StopSignal& stop) {
  const rpc::ViewPtr view = view_();
  if (view == nullptr || view->map().repair_round() == 0 || !view->map().storage().empty())
    return absl::OkStatus();
  const uint64_t round = view->map().repair_round();
  bool repaired = false;
  KFS_RETURN_IF_ERROR(database_.Write([&](kv::Transaction& txn) {
    repaired = IsRepaired(txn, view->map());
    if (!repaired && RepairMark(txn) != 2 * round) SetRepairMark(txn, 2 * round);
    return absl::OkStatus();
  }));
  if (repaired) return absl::OkStatus();

  absl::Status status;
  // In the order in which a blob may pass through them.
  for (const kv::Table table : {kEntries, kDepartures, kGarbage}) {
    std::string cursor;
    do {
      if (stop.stopped()) return absl::OkStatus();
      // A newer round does not restart the pass, or a failing disk could keep it from ever ending.
      status.Update(RepairPage(table, view_()->map(), cursor));
    } while (!cursor.empty());
  }
  KFS_RETURN_IF_ERROR(status);
  return database_.Write([&](kv::Transaction& txn) {
    if (RepairMark(txn) == 2 * round) SetRepairMark(txn, 2 * round + 1);
    return absl::OkStatus();
  });
}

absl::Status RepairScanner::RepairPage(kv::Table table, const v1::ClusterMap& map,
                                       std::string& cursor) {
  std::vector<std::string> keys;
  BlobRepair::Blobs blobs;
  const std::string from = std::exchange(cursor, {});
  KFS_RETURN_IF_ERROR(database_.Read([&](kv::Transaction& txn) {
    Shard shard(txn, group_, clock_.WallNanos());
    size_t visited = 0;
    txn.Scan(table, from, [&](std::string_view key, std::string_view value) {
      if (++visited > kMaxPageItems || blobs.size() >= kMaxPageItems) {
        cursor = key;
        return false;
      }
      // A damaged record is left for fsck.
      VisitBlobs(shard, table, key, value, [&](v1::Blob& blob) {
        if (keys.empty() || keys.back() != key) keys.emplace_back(key);
        blobs.try_emplace(rules::IdOf(blob), BlobRepair::Item{blob});
        return false;
      }).IgnoreError();
      return true;
    });
    return absl::OkStatus();
  }));
  repair_.Run(map, blobs);
  std::erase_if(blobs,
                [](const auto& one) { return one.second.added.empty() && one.second.status.ok(); });
  if (blobs.empty()) return absl::OkStatus();

  // Only what a record still names counts as a failure.
  absl::Status failure;
  KFS_RETURN_IF_ERROR(database_.Write([&](kv::Transaction& txn) {
    Shard shard(txn, group_, clock_.WallNanos());
    for (const std::string& key : keys) {
      const std::optional<std::string_view> value = txn.Get(table, key);
      if (!value) continue;
      VisitBlobs(shard, table, key, *value, [&](v1::Blob& blob) {
        const auto found = blobs.find(rules::IdOf(blob));
        if (found == blobs.end()) return false;
        failure.Update(found->second.status);
        return ListCopies(map, found->second.added, blob);
      }).IgnoreError();
    }
    return absl::OkStatus();
  }));
  return failure;
}

}  // namespace kestrelfs::server
