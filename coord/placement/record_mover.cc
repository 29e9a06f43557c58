#include "coord/placement/record_mover.h"

#include <map>

#include "common/base/codec.h"
#include "common/base/log.h"
#include "common/base/strings.h"
#include "common/rules/catalog.h"
#include "common/rules/records.h"

namespace kestrelfs::coord {

v1::Op ScanOpFor(v1::ScanOp::Table table) {
  v1::Op op;
  op.mutable_scan()->set_table(table);
  return op;
}

bool AllKnow(const v1::ClusterMap& map, v1::ScanOp::Table table) {
  return table < v1::ScanOp::VERSIONS || map.format() >= rules::kSharingFormat;
}

RecordMover::RecordMover(MNodeClient& mnodes, const FaultHook& faults, const rpc::ClusterView& view,
                         v1::ScanOp::Table table)
    : mnodes_(mnodes), faults_(faults), view_(view), table_(table) {
  if (!AllKnow(view.map(), table)) return;
  v1::Op scan = ScanOpFor(table);
  scan.mutable_scan()->set_leaving(true);
  const bool from_all = table == v1::ScanOp::ENTRIES || table == v1::ScanOp::DEPARTURES ||
                        table == v1::ScanOp::VERSIONS || table == v1::ScanOp::LEDGERS ||
                        table == v1::ScanOp::FILE_LOCKS;
  for (uint32_t group = from_all ? 0 : view.map().migration().groups(); group < view.groups();
       ++group)
    scans_.push_back({group, scan});
}

Addressed RecordMover::MoveOpFor(uint32_t group) const {
  Addressed addressed{group, {}};
  addressed.op.mutable_move()->set_placement_version(view_.map().placement_version());
  addressed.op.mutable_move()->set_table(table_);
  return addressed;
}

// What a group that leaves has beside its files may go to any other.
void RecordMover::SortOut(const v1::Records& page, std::vector<Addressed>& adoptions) const {
  const uint32_t groups = view_.map().migration().groups();
  std::map<uint32_t, v1::Records> shares;
  for (const v1::Entry& entry : page.entries())
    *shares[view_.FinalOwner(rules::ViewOf(entry.key()))].add_entries() = entry;
  for (const v1::Departure& departure : page.departures())
    *shares[view_.FinalOwner(rules::ViewOf(departure.key()))].add_departures() = departure;
  for (const v1::Records::DirectoryDelta& delta : page.deltas())
    *shares[delta.directory() % groups].add_deltas() = delta;
  for (const v1::Version& version : page.versions()) {
    const KeyView key = rules::ViewOf(version.key());
    *shares[version.has_inode() ? view_.FinalOwner(key) : key.parent % groups].add_versions() =
        version;
  }
  for (const v1::Records::Raw& record : page.raw()) {
    const uint64_t number = Decoder(record.key()).U64();
    const uint32_t group = table_ == v1::ScanOp::FILE_LOCKS ? view_.FinalLockKeeper(number)
                           : table_ == v1::ScanOp::LEDGERS
                               ? view_.FinalOwner(KeyView::Decode(record.key()))
                               : number % groups;
    *shares[group].add_raw() = record;
  }
  for (auto& [group, records] : shares)
    *adoptions.emplace_back(MoveOpFor(group)).op.mutable_move()->mutable_adopt() =
        std::move(records);
}

absl::Status RecordMover::Step() {
  KFS_ASSIGN_OR_RETURN(const std::vector<rpc::ResultPtr> results, mnodes_.SendUntilDone(scans_));
  std::vector<Addressed> adoptions;
  std::vector<Addressed> drops;
  for (size_t i = 0; i < scans_.size(); ++i) {
    const v1::Records& page = results[i]->records();
    // Stopping at a damaged record would keep its window waiting for good.
    for (const v1::Records::Damage& damage : page.damaged()) {
      Log(Cat("a record of ", Quote(damage.key().name()), " stays on mnode ", scans_[i].group, ": ",
              damage.detail()));
    }
    const size_t before = adoptions.size();
    SortOut(page, adoptions);
    if (adoptions.size() > before)
      *drops.emplace_back(MoveOpFor(scans_[i].group)).op.mutable_move()->mutable_drop() = page;
    scans_[i].op.mutable_scan()->set_cursor(page.cursor());
    visited_ += page.visited();
  }
  std::erase_if(scans_, [](const Addressed& scan) { return scan.op.scan().cursor().empty(); });
  if (adoptions.empty()) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(mnodes_.SendUntilDone(std::move(adoptions)).status());
  faults_.Reach("coord.move_adopted");
  return mnodes_.SendUntilDone(std::move(drops)).status();
}

absl::StatusOr<uint64_t> RecordMover::Run() {
  while (!done()) KFS_RETURN_IF_ERROR(Step());
  return visited_;
}

}  // namespace kestrelfs::coord
