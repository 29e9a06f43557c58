#include "server/background/repair_scanner.h"

#include <algorithm>

#include "absl/functional/function_ref.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/kv/record.h"
#include "common/rules/catalog.h"
#include "common/rules/copies.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "server/namespace/expect_contents.h"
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
    // Nobody can have it open, or its file has the copies.
    if (garbage.inode_id() == 0 || garbage.moved_at() != 0) return absl::OkStatus();
    for (v1::Blob& blob : *garbage.mutable_blobs()) changed |= visit(blob);
    if (changed) kv::PutRecord(shard.txn(), kGarbage, key, garbage);
    return absl::OkStatus();
  }
  auto visit_content = [&](v1::Inode& inode) {
    for (v1::Extent& extent : *inode.mutable_content()->mutable_extents())
      changed |= !rules::IsLinked(extent.blob()) && visit(*extent.mutable_blob());
    return changed;
  };
  if (table.index == kVersions.index) {
    v1::Version version;
    KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, version));
    if (visit_content(*version.mutable_inode())) shard.history().Rewrite(version);
    return absl::OkStatus();
  }
  const bool named = table.index == kEntries.index;
  v1::Departure departure;
  KFS_RETURN_IF_ERROR(named ? kv::ParseRecord(key, value, *departure.mutable_orphan())
                            : kv::ParseRecord(key, value, departure));
  if (!departure.has_orphan()) return absl::OkStatus();
  v1::Inode& inode = *departure.mutable_orphan();
  KFS_RETURN_IF_ERROR(shard.LoadContent(inode));
  if (visit_content(inode))
    named ? shard.Rewrite(KeyView::Decode(key), inode) : shard.PutDeparture(departure);
  return absl::OkStatus();
}

// The same for a key of the table, which in the queue stands for several records. A damaged one is
// left for fsck.
void VisitKey(Shard& shard, kv::Table table, const std::string& key,
              absl::FunctionRef<bool(v1::Blob&)> visit) {
  std::vector<std::pair<kv::Table, std::string>> places = {{table, key}};
  if (table.index == kRepairQueue.index) {
    places.front().first = kEntries;
    const std::string prefix = key + '\0';
    for (const kv::Table other : {kVersions, kDepartures}) {
      auto add = [&](std::string_view found, std::string_view) {
        places.emplace_back(other, found);
        return true;
      };
      shard.txn().Scan(other, prefix, add, prefix);
    }
  }
  for (const auto& [where, stored] : places) {
    if (const std::optional<std::string_view> value = shard.txn().Get(where, stored))
      VisitBlobs(shard, where, stored, *value, visit).IgnoreError();
  }
}

// Each reference to a shared blob has a list of copies of its own, so a blob is in one layer for
// each of its lists.
class BlobsOfPage {
 public:
  size_t size() const { return size_; }

  void Add(const v1::Blob& blob) {
    if (Find(blob) != nullptr) return;
    const BlobId id = rules::IdOf(blob);
    const auto free = std::ranges::find_if(layers_, [&](auto& one) { return !one.contains(id); });
    (free == layers_.end() ? layers_.emplace_back() : *free).emplace(id, BlobRepair::Item{blob});
    ++size_;
  }

  const BlobRepair::Item* Find(const v1::Blob& blob) const {
    for (const BlobRepair::Blobs& layer : layers_) {
      const auto found = layer.find(rules::IdOf(blob));
      if (found != layer.end() && std::ranges::equal(found->second.blob.stores(), blob.stores()))
        return &found->second;
    }
    return nullptr;
  }

  // Forgets those that have needed nothing.
  void Repair(BlobRepair& repair, const v1::ClusterMap& map) {
    for (BlobRepair::Blobs& layer : layers_) {
      repair.Run(map, layer);
      size_ -= std::erase_if(layer, [](const auto& one) {
        return one.second.added.empty() && one.second.status.ok();
      });
    }
  }

 private:
  std::vector<BlobRepair::Blobs> layers_;
  size_t size_ = 0;
};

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
  bool round_done = false;
  bool queue_done = false;
  KFS_RETURN_IF_ERROR(database_.Read([&](kv::Transaction& txn) {
    round_done = IsRoundRepaired(txn, view->map());
    queue_done = IsQueueRepaired(txn, view->map());
    return absl::OkStatus();
  }));
  absl::Status status =
      queue_done ? absl::OkStatus()
                 : RunMarked(kQueueRepairKey, view->map().version(), {kRepairQueue}, stop);
  // In the order in which a blob may pass through them.
  if (!round_done) {
    status.Update(RunMarked(kRepairKey, view->map().repair_round(),
                            {kEntries, kVersions, kDepartures, kGarbage}, stop));
  }
  return status;
}

absl::Status RepairScanner::RunMarked(std::string_view key, uint64_t number,
                                      std::initializer_list<kv::Table> tables,
                                      const StopSignal& stop) {
  KFS_RETURN_IF_ERROR(database_.Write([&](kv::Transaction& txn) {
    if (RepairMark(txn, key) != 2 * number) SetRepairMark(txn, key, 2 * number);
    return absl::OkStatus();
  }));
  absl::Status status;
  for (const kv::Table table : tables) {
    std::string cursor;
    do {
      if (stop.stopped()) return absl::OkStatus();
      // A newer round does not restart the pass, or a failing disk could keep it from ever ending.
      status.Update(RepairPage(table, view_()->map(), cursor));
    } while (!cursor.empty());
  }
  KFS_RETURN_IF_ERROR(status);
  return database_.Write([&](kv::Transaction& txn) {
    if (RepairMark(txn, key) == 2 * number) SetRepairMark(txn, key, 2 * number + 1);
    return absl::OkStatus();
  });
}

absl::Status RepairScanner::RepairPage(kv::Table table, const v1::ClusterMap& map,
                                       std::string& cursor) {
  const bool queued = table.index == kRepairQueue.index;
  std::vector<std::string> keys;
  BlobsOfPage blobs;
  bool any_for_queue = false;
  const std::string from = std::exchange(cursor, {});
  KFS_RETURN_IF_ERROR(database_.Read([&](kv::Transaction& txn) {
    Shard shard(txn, group_, clock_.WallNanos());
    if (table.index == kEntries.index) ExpectContents(txn, from, kMaxPageItems, SIZE_MAX);
    size_t visited = 0;
    txn.Scan(table, from, [&](std::string_view key, std::string_view value) {
      if (++visited > kMaxPageItems || blobs.size() >= kMaxPageItems) {
        cursor = key;
        return false;
      }
      auto add = [&](v1::Blob& blob) {
        if (keys.empty() || keys.back() != key) keys.emplace_back(key);
        blobs.Add(blob);
        any_for_queue |= BelongsInQueue(map, blob);
        return false;
      };
      queued ? VisitKey(shard, table, keys.emplace_back(key), add)
             : VisitBlobs(shard, table, key, value, add).IgnoreError();
      return true;
    });
    return absl::OkStatus();
  }));
  blobs.Repair(repair_, map);
  if (blobs.size() == 0 && !queued && !any_for_queue) return absl::OkStatus();

  // Only what a record still names counts as a failure.
  absl::Status failure;
  KFS_RETURN_IF_ERROR(database_.Write([&](kv::Transaction& txn) {
    Shard shard(txn, group_, clock_.WallNanos());
    for (const std::string& key : keys) {
      bool failed = false;
      bool lacking = false;
      VisitKey(shard, table, key, [&](v1::Blob& blob) {
        const BlobRepair::Item* const item = blobs.Find(blob);
        const bool changed = item != nullptr && ListCopies(map, item->added, blob);
        if (item != nullptr) failure.Update(item->status);
        failed |= item != nullptr && !item->status.ok();
        lacking |= BelongsInQueue(map, blob);
        return changed;
      });
      if (queued && !lacking && !failed) txn.Delete(kRepairQueue, key);
      if (!queued && lacking && table.index != kGarbage.index)
        QueueForRepair(txn, table.index == kEntries.index ? KeyView::Decode(key) : EntryKeyIn(key));
    }
    return absl::OkStatus();
  }));
  return failure;
}

}  // namespace kestrelfs::server
