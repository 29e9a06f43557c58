#include "server/background/pruner.h"

#include <sys/stat.h>

#include <algorithm>
#include <set>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/kv/record.h"
#include "common/rules/links.h"
#include "proto/disk.pb.h"
#include "server/background/holder_finder.h"
#include "server/namespace/content_editor.h"
#include "server/namespace/shard.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

constexpr std::chrono::milliseconds kPruneInterval{500};
// So few that the changes which wait for their commit hardly notice.
constexpr size_t kVersionsPerCommit = 1024;

// One row of kHolders.
struct Case {
  std::string row;
  v1::Version version;  // Without its content. Empty if there is none.
  std::optional<uint64_t> holder;
};

bool IsInCatalog(const v1::Catalog& catalog, uint64_t number) {
  return std::ranges::binary_search(catalog.snapshots(), number, {}, &v1::Snapshot::number);
}

// Steps over the rows of each snapshot that is still there.
std::vector<Case> CollectCases(kv::Transaction& txn, const v1::Catalog& catalog,
                               std::string& cursor) {
  std::vector<Case> cases;
  size_t bytes = 0;
  for (std::string from = std::exchange(cursor, {}), next = from; !from.empty();
       from = std::exchange(next, {})) {
    next.clear();
    txn.Scan(kHolders, from, [&](std::string_view row, std::string_view) {
      const History::Filing filing = History::Filing::Decode(row);
      if (IsInCatalog(catalog, filing.holder)) next = EncodeU64(filing.holder + 1);
      if (cases.size() == kVersionsPerCommit || bytes > kMaxLogBytes) cursor = row;
      if (!next.empty() || !cursor.empty()) return false;
      if (UntilIn(row) > catalog.epoch()) return true;
      v1::Version version;
      // A damaged record is left for fsck.
      if (!kv::GetRecord(txn, filing.table, filing.key, version).ok()) return true;
      bytes += version.ByteSizeLong();
      if (version.has_inode()) version.mutable_inode()->clear_content();
      cases.push_back({std::string(row), std::move(version)});
      return true;
    });
    if (!cursor.empty()) break;
  }
  return cases;
}

// The bytes of a file's version that the next record at its key lacks.
uint64_t BytesHeldBy(Shard& shard, const v1::Version& version) {
  const v1::Content& content = version.inode().content();
  if (content.head().empty() && content.extents().empty()) return 0;
  const KeyView key = rules::ViewOf(version.key());
  v1::Version later;
  v1::Inode& next = *later.mutable_inode();
  if (!shard.history().FindFrom(key, version.until() + 1, later).value_or(true) &&
      shard.Get(key, next).value_or(false)) {
    shard.LoadContent(next).IgnoreError();
  }
  std::set<BlobId> still_named;
  for (const v1::Extent& extent : later.inode().content().extents())
    still_named.insert(rules::IdOf(extent.blob()));
  uint64_t bytes = content.head() == later.inode().content().head() ? 0 : content.head().size();
  for (const v1::Extent& extent : content.extents()) {
    if (!rules::IsLinked(extent.blob()) && !still_named.contains(rules::IdOf(extent.blob())))
      bytes += extent.length();
  }
  return bytes;
}

// It reads the version again, whose shares a clone may have split meanwhile.
void Settle(Shard& shard, const Case& one) {
  const History::Filing filing = History::Filing::Decode(one.row);
  v1::Version version;
  const absl::StatusOr<bool> found = kv::GetRecord(shard.txn(), filing.table, filing.key, version);
  if (!found.ok() || (*found && one.version.until() == 0)) return;  // For a later pass.
  shard.txn().Delete(kHolders, one.row);
  if (!*found) return;
  if (*one.holder != 0)
    return shard.history().File(version, *one.holder, BytesHeldBy(shard, version));
  shard.history().Drop(version);
  shard.Discard(BlobsOf(version.inode().content()), shard.now_ns());
  if (version.inode().preserved())
    shard.history().Requeue(rules::ViewOf(version.key()), SinceOf(version));
}

}  // namespace

Pruner::Pruner(Scheduler& scheduler, kv::Database& database, uint32_t group,
               std::function<rpc::ViewPtr()> view)
    : clock_(scheduler),
      database_(database),
      group_(group),
      view_(std::move(view)),
      thread_(scheduler, kPruneInterval, [this](const StopSignal& stop) {
        const absl::Status status = RunPass(stop);
        if (!kv::IsUnavailable(status) && ErrorNumber(status) != EBUSY)
          failures_.Note(Cat("mnode ", group_, " cannot free what snapshots held"), status);
      }) {}

absl::Status Pruner::RunPass(const StopSignal& stop) {
  rpc::ViewPtr view = view_();
  if (view == nullptr || view->catalog().epoch() == 0) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(IndexPlaces(stop));
  for (std::string cursor = EncodeU64(History::kQueue); !cursor.empty() && !stop.stopped();) {
    view = view_();
    if (view->map().has_migration() || view->map().restoring() != 0 || !view->Serves(group_)) break;
    KFS_RETURN_IF_ERROR(PrunePage(*view, cursor, stop));
  }
  return absl::OkStatus();
}

absl::Status Pruner::IndexPlaces(const StopSignal& stop) {
  bool whole = false;
  for (std::string cursor; !whole && !stop.stopped();) {
    std::vector<std::pair<uint64_t, std::string>> directories;
    KFS_RETURN_IF_ERROR(database_.Read([&](kv::Transaction& txn) {
      whole = txn.Get(kv::kMeta, kPlacesWholeKey).has_value();
      size_t visited = 0;
      v1::Inode inode;
      auto note = [&](std::string_view key, std::string_view value) {
        if (++visited > kMaxPageItems) cursor = key;
        if (cursor.empty() && kv::ParseRecord(key, value, inode).ok() && S_ISDIR(inode.mode()))
          directories.emplace_back(inode.id(), key);
        return cursor.empty();
      };
      if (!whole) txn.Scan(kEntries, std::exchange(cursor, {}), note);
      return absl::OkStatus();
    }));
    if (whole || (directories.empty() && !cursor.empty())) continue;
    KFS_RETURN_IF_ERROR(database_.Write([&](kv::Transaction& txn) {
      Shard shard(txn, group_, clock_.WallNanos());
      for (const auto& [id, key] : directories)
        shard.history().SetPlace(id, KeyView::Decode(key), 0, true);
      if (cursor.empty()) kv::PutRecord(txn, kv::kMeta, kPlacesWholeKey, v1::Counter());
      return absl::OkStatus();
    }));
  }
  return absl::OkStatus();
}

absl::Status Pruner::PrunePage(const rpc::ClusterView& view, std::string& cursor,
                               const StopSignal& stop) {
  std::vector<Case> cases;
  KFS_RETURN_IF_ERROR(database_.Read([&](kv::Transaction& txn) {
    cases = CollectCases(txn, view.catalog(), cursor);
    return absl::OkStatus();
  }));
  if (cases.empty()) return absl::OkStatus();
  for (HolderFinder finder(view);;) {
    for (Case& one : cases) one.holder = one.holder ? one.holder : finder.Find(one.version);
    if (std::ranges::all_of(cases, [](const Case& one) { return one.holder.has_value(); })) break;
    KFS_RETURN_IF_ERROR(finder.Fetch(clock_.Now() + kDefaultTimeout, stop));
  }
  return database_.Write([&](kv::Transaction& txn) {
    // A migration that has begun since may have copied them already.
    if (view_()->map().placement_version() != view.map().placement_version())
      return absl::OkStatus();
    Shard shard(txn, group_, clock_.WallNanos());
    for (const Case& one : cases) {
      if (txn.bytes_written() > database_.budget()) {
        cursor = one.row;
        break;
      }
      Settle(shard, one);
    }
    return absl::OkStatus();
  });
}

}  // namespace kestrelfs::server
