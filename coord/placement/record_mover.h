#ifndef KESTRELFS_COORD_PLACEMENT_RECORD_MOVER_H_
#define KESTRELFS_COORD_PLACEMENT_RECORD_MOVER_H_

#include "common/base/fault_hook.h"
#include "coord/state/mnode_client.h"

namespace kestrelfs::coord {

// Takes the records that a migration moves next, out of one table on all MNodes. It lives on the
// migrator's thread, and borrows the view.
class RecordMover {
 public:
  RecordMover(MNodeClient& mnodes, const FaultHook& faults, const rpc::ClusterView& view,
              v1::ScanOp::Table table);

  bool done() const { return scans_.empty(); }

  // Moves one page from each MNode.
  absl::Status Step();

  // Moves them all, and gives how many records the MNodes looked at.
  absl::StatusOr<uint64_t> Run();

 private:
  Addressed MoveOpFor(uint32_t group) const;
  void SortOut(const v1::Records& page, std::vector<Addressed>& adoptions) const;

  MNodeClient& mnodes_;
  const FaultHook& faults_;
  const rpc::ClusterView& view_;
  const v1::ScanOp::Table table_;
  std::vector<Addressed> scans_;
  uint64_t visited_ = 0;
};

// As root.
v1::Op ScanOpFor(v1::ScanOp::Table table);
// Otherwise the table is empty, and an MNode of the first release would send its entries instead.
bool AllKnow(const v1::ClusterMap& map, v1::ScanOp::Table table);

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_PLACEMENT_RECORD_MOVER_H_
