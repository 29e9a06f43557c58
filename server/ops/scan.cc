#include <sys/stat.h>

#include <optional>
#include <utility>

#include "common/base/limits.h"
#include "common/kv/record.h"
#include "common/rules/cluster_layout.h"
#include "common/rules/records.h"
#include "common/rules/usage.h"
#include "server/namespace/content_editor.h"
#include "server/namespace/expect_contents.h"
#include "server/namespace/snapshots.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"
#include "server/ops/sweep_skips.h"

namespace kestrelfs::server::ops {

namespace {

// Each adds one record to the page, or leaves the page as it was.

absl::Status AddEntry(Shard& shard, std::string_view key, std::string_view value,
                      v1::Records& page) {
  v1::Entry entry;
  rules::SetKey(KeyView::Decode(key), *entry.mutable_key());
  KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, *entry.mutable_inode()));
  if (S_ISREG(entry.inode().mode())) KFS_RETURN_IF_ERROR(shard.LoadContent(*entry.mutable_inode()));
  entry.mutable_inode()->clear_apart();
  *page.add_entries() = entry;
  return absl::OkStatus();
}

absl::Status AddBlobsOfEntry(Shard& shard, std::string_view key, std::string_view value,
                             v1::Records& page) {
  v1::Inode inode;
  KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, inode));
  if (S_ISREG(inode.mode())) KFS_RETURN_IF_ERROR(shard.LoadContent(inode));
  for (const v1::Blob& blob : BlobsOf(inode.content())) *page.add_blobs() = blob;
  return absl::OkStatus();
}

absl::Status AddDeparture(Shard& shard, std::string_view key, std::string_view value,
                          v1::Records& page) {
  v1::Departure departure;
  KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, departure));
  if (departure.has_orphan()) {
    KFS_RETURN_IF_ERROR(shard.LoadContent(*departure.mutable_orphan()));
    departure.mutable_orphan()->clear_apart();
  }
  *page.add_departures() = departure;
  return absl::OkStatus();
}

absl::Status AddDelta(Shard&, std::string_view key, std::string_view value, v1::Records& page) {
  v1::Records::DirectoryDelta record;
  record.set_directory(Decoder(key).U64());
  KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, *record.mutable_delta()));
  *page.add_deltas() = record;
  return absl::OkStatus();
}

absl::Status AddVersion(Shard&, std::string_view key, std::string_view value, v1::Records& page) {
  v1::Version version;
  KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, version));
  *page.add_versions() = std::move(version);
  return absl::OkStatus();
}

absl::Status AddRaw(Shard&, std::string_view key, std::string_view value, v1::Records& page) {
  v1::Records::Raw& record = *page.add_raw();
  record.set_key(key.data(), key.size());
  record.set_value(value.data(), value.size());
  return absl::OkStatus();
}

template <bool WithHeldBytes>
absl::Status AddUsage(Shard&, std::string_view key, std::string_view value, v1::Records& page) {
  v1::QuotaShare share;
  KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, share));
  v1::Usage& usage = (*page.mutable_usages())[Decoder(key).U64()] = share.used();
  if (!WithHeldBytes) rules::AddUsage(rules::UsageOf(share.held_bytes(), 0), -1, usage);
  return absl::OkStatus();
}

absl::Status AddBlobs(Shard&, std::string_view key, std::string_view value, v1::Records& page) {
  v1::Garbage garbage;
  KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, garbage));
  page.mutable_blobs()->MergeFrom(garbage.blobs());
  return absl::OkStatus();
}

decltype(&AddEntry) AdderFor(const v1::ScanOp& scan) {
  if (scan.table() == v1::ScanOp::DEPARTURES) return AddDeparture;
  if (scan.table() == v1::ScanOp::DELTAS) return AddDelta;
  if (scan.table() == v1::ScanOp::QUOTAS)
    return scan.knows_versions() ? AddUsage<true> : AddUsage<false>;
  if (scan.table() == v1::ScanOp::VERSIONS || scan.table() == v1::ScanOp::DELTA_VERSIONS)
    return AddVersion;
  if (scan.table() == v1::ScanOp::GARBAGE && scan.snapshot() != 0) return AddBlobs;
  if (TableOf(scan.table()).index != kEntries.index) return AddRaw;
  return scan.only_blobs() ? AddBlobsOfEntry : AddEntry;
}

// The size of the record that was added last.
size_t LastRecordBytes(const v1::Records& page, size_t stored_bytes) {
  if (!page.entries().empty()) return page.entries().rbegin()->ByteSizeLong();
  if (!page.departures().empty()) return page.departures().rbegin()->ByteSizeLong();
  return stored_bytes;
}

bool FollowsPlacement(v1::ScanOp::Table table) {
  return table == v1::ScanOp::ENTRIES || table == v1::ScanOp::DEPARTURES ||
         table == v1::ScanOp::VERSIONS || table == v1::ScanOp::LEDGERS;
}

bool IsLeaving(const OpContext& context, KeyView place) {
  const v1::ScanOp::Table table = context.op().scan().table();
  const uint32_t group = context.group();
  if (FollowsPlacement(table)) return context.view().FinalOwner(place) != group;
  if (table == v1::ScanOp::FILE_LOCKS) return context.view().FinalLockKeeper(place.parent) != group;
  return group >= context.view().map().migration().groups();
}

void ScanPage(OpContext& context, const v1::ScanOp& scan, Shard& shard, std::string_view from,
              KeyView end) {
  // So few that those who wait for them hardly notice.
  constexpr size_t kRecordsPerStep = 2048;
  constexpr size_t kStepsPerSeek = 3;  // A small directory is over before a seek would pay.
  const auto add = AdderFor(scan);
  const bool suffixed = scan.table() == v1::ScanOp::DEPARTURES || add == AddVersion;
  v1::Records& page = *context.result().mutable_records();
  size_t bytes = 0;
  size_t measured = 0;
  if (!scan.leaving() && TableOf(scan.table()).index == kEntries.index) {
    ExpectContents(shard.txn(), from, kMaxScanRecords,
                   (scan.only_blobs() ? 8 : 1) * kMessageTargetBytes);
  }
  std::optional<SweepSkips> skips;
  if (scan.leaving() && FollowsPlacement(scan.table()))
    skips.emplace(context.view(), context.group());
  std::optional<std::string> start(from);
  size_t passed = 0;
  auto visit = [&](std::string_view key, std::string_view value) {
    const KeyView place = suffixed ? EntryKeyIn(key) : KeyView::Decode(key);
    if (FollowsPlacement(scan.table()) && place >= end) return false;
    if (page.visited() == kMaxScanRecords || bytes >= kMessageTargetBytes ||
        measured == kRecordsPerStep) {
      page.set_cursor(key.data(), key.size());
      return false;
    }
    page.set_visited(page.visited() + 1);
    if (scan.leaving() && !IsLeaving(context, place)) {
      if (skips && ++passed % kStepsPerSeek == 0) start = skips->After(place);
      return !start;
    }
    if (scan.only_measure()) return ++measured > 0;
    const int blobs = page.blobs_size();
    const absl::Status status = add(shard, key, value, page);
    if (add == AddBlobsOfEntry) {
      for (int i = blobs; i < page.blobs_size(); ++i) bytes += page.blobs(i).ByteSizeLong();
    }
    bytes += status.ok() ? LastRecordBytes(page, key.size() + value.size())
                         : key.size() + status.message().size();
    if (status.ok()) return true;
    v1::Records::Damage& damage = *page.add_damaged();
    rules::SetKey(place, *damage.mutable_key());
    damage.set_raw_key(key.data(), key.size());
    damage.set_detail(std::string(status.message()));
    return true;
  };
  while (start) shard.txn().Scan(TableOf(scan.table()), *std::exchange(start, std::nullopt), visit);
}

// The first release's gc would delete what only versions name, so for such a caller the garbage
// goes on into their blobs. A cursor among those starts with more than any key of the garbage.
void ScanGarbageAndVersions(OpContext& context, Shard& shard) {
  const std::string mark(32, '\xff');
  v1::ScanOp scan = context.op().scan();
  v1::Records& page = *context.result().mutable_records();
  if (!scan.cursor().starts_with(mark)) {
    ScanPage(context, scan, shard, scan.cursor(), rules::kEndOfKeys);
    if (page.cursor().empty() && shard.txn().Count(kVersions) > 0) page.set_cursor(mark);
    return;
  }
  scan.set_table(v1::ScanOp::VERSIONS);
  ScanPage(context, scan, shard, scan.cursor().substr(mark.size()), rules::kEndOfKeys);
  for (const v1::Version& version : page.versions()) {
    for (const v1::Blob& blob : BlobsOf(version.inode().content())) *page.add_blobs() = blob;
  }
  page.clear_versions();
  if (!page.cursor().empty()) page.set_cursor(mark + page.cursor());
}

}  // namespace

absl::Status Scan(OpContext& context, Snapshots& snapshots) {
  const v1::ScanOp& scan = context.op().scan();
  if (context.run().replica.view() == nullptr) {
    return context.Advise(v1::Result::RETRY, Error(EBUSY, "the MNode is starting"));
  }
  if (!scan.cursor().empty() && !kv::IsKey(scan.cursor())) return Error(EINVAL, "a bad cursor");
  if (scan.table() == v1::ScanOp::NAMES) return ScanNames(context);

  if (scan.snapshot() != 0) {
    KFS_ASSIGN_OR_RETURN(const auto snapshot, snapshots.Find(scan.snapshot()));
    return snapshot->Read([&](kv::Transaction& txn) {
      Shard shard(txn, context.group(), context.shard().now_ns());
      scan.table() == v1::ScanOp::GARBAGE && !scan.knows_versions()
          ? ScanGarbageAndVersions(context, shard)
          : ScanPage(context, scan, shard, scan.cursor(), rules::kEndOfKeys);
      return absl::OkStatus();
    });
  }

  // A change that has been acknowledged may not have been applied here yet.
  KFS_RETURN_IF_ERROR(scan.leaving() ? context.AwaitHandovers() : context.AwaitLocks(""));
  std::string from = scan.cursor();
  KeyView end = rules::kEndOfKeys;
  const v1::Migration& migration = context.view().map().migration();
  if (scan.leaving() && !context.view().map().has_migration())
    return Error(ESTALE, "no migration is under way");
  if (scan.leaving() && FollowsPlacement(scan.table())) {
    from = std::max(from, rules::ViewOf(migration.moved_below()).Encode());
    if (!scan.only_measure()) end = rules::ViewOf(migration.frozen_below());
  }
  ScanPage(context, scan, context.shard(), from, end);
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
