#include <sys/stat.h>

#include "common/limits.h"
#include "kv/record.h"
#include "server/ops/ops.h"
#include "server/tables.h"

namespace kestrelfs::server::ops {

namespace {

// Each adds one record to the page, or leaves the page as it was.

absl::Status AddEntry(Shard& shard, std::string_view key, std::string_view value,
                      v1::Records& page) {
  v1::Entry entry;
  rpc::SetKey(KeyView::Decode(key), *entry.mutable_key());
  KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, *entry.mutable_inode()));
  if (S_ISREG(entry.inode().mode())) KFS_RETURN_IF_ERROR(shard.LoadContent(*entry.mutable_inode()));
  entry.mutable_inode()->clear_content_apart();
  *page.add_entries() = entry;
  return absl::OkStatus();
}

absl::Status AddDeparture(Shard& shard, std::string_view key, std::string_view value,
                          v1::Records& page) {
  v1::Departure departure;
  KFS_RETURN_IF_ERROR(kv::ParseRecord(key, value, departure));
  if (departure.has_orphan()) {
    KFS_RETURN_IF_ERROR(shard.LoadContent(*departure.mutable_orphan()));
    departure.mutable_orphan()->clear_content_apart();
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

struct ScannedTable {
  kv::Table table;
  size_t key_offset;  // Where a KeyView starts in the table's keys.
  decltype(&AddEntry) add;
};

ScannedTable TableOf(v1::ScanOp::Table table) {
  if (table == v1::ScanOp::DEPARTURES) return {kDepartures, sizeof(uint64_t), AddDeparture};
  if (table == v1::ScanOp::DELTAS) return {kDeltas, 0, AddDelta};
  return {kEntries, 0, AddEntry};
}

// The size of the record that was added last.
size_t LastRecordBytes(const v1::Records& page) {
  if (!page.entries().empty()) return page.entries().rbegin()->ByteSizeLong();
  if (!page.departures().empty()) return page.departures().rbegin()->ByteSizeLong();
  return page.deltas().rbegin()->ByteSizeLong();
}

}  // namespace

absl::Status Scan(OpContext& context) {
  const v1::ScanOp& scan = context.op().scan();
  if (!context.op().has_credentials()) return Error(EINVAL, "the operation needs credentials");
  KFS_RETURN_IF_ERROR(CheckAdministrator(context.caller()));
  if (context.run().replica.view() == nullptr) {
    return context.Advise(v1::Result::RETRY, Error(EBUSY, "the MNode is starting"));
  }
  if (scan.cursor().size() > 2 * sizeof(uint64_t) + kMaxNameBytes)
    return Error(EINVAL, "a bad cursor");
  // A change that has been acknowledged may not have been applied here yet.
  if (!scan.has_misplaced_name()) KFS_RETURN_IF_ERROR(context.AwaitLocks(""));
  const ScannedTable scanned = TableOf(scan.table());
  v1::Records& page = *context.result().mutable_records();
  size_t visited = 0;
  size_t bytes = 0;
  context.shard().txn().Scan(
      scanned.table, scan.cursor(), [&](std::string_view key, std::string_view value) {
        if (++visited > kMaxScanRecords || bytes >= kMessageTargetBytes) {
          page.set_cursor(key.data(), key.size());
          return false;
        }
        const KeyView place = KeyView::Decode(key.substr(std::min(key.size(), scanned.key_offset)));
        if (scan.has_misplaced_name() &&
            (place.name != scan.misplaced_name() ||
             context.view().Owner(place) == context.run().node.group)) {
          return true;
        }
        const absl::Status status = scanned.add(context.shard(), key, value, page);
        bytes += status.ok() ? LastRecordBytes(page) : key.size() + status.message().size();
        if (status.ok()) return true;
        v1::Records::Damage& damage = *page.add_damaged();
        rpc::SetKey(place, *damage.mutable_key());
        damage.set_detail(std::string(status.message()));
        return true;
      });
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
