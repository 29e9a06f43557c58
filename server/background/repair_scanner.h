// Keeps the copies of an MNode's files up to their number. Invariants:
//  - A blob lists a data node only once that has it on disk.
//  - The MNode counts as repaired only after a whole pass in the map's repair round, during which
//  no
//    blob arrived that lacks copies. Such an arrival undoes that in its own transaction.
#ifndef KESTRELFS_SERVER_BACKGROUND_REPAIR_SCANNER_H_
#define KESTRELFS_SERVER_BACKGROUND_REPAIR_SCANNER_H_

#include <functional>

#include "common/base/log.h"
#include "common/rpc/cluster.h"
#include "common/threads/periodic.h"
#include "server/background/blob_repair.h"
#include "server/stats/counters.h"

namespace kestrelfs::server {

// Call these for each blob that a transaction brings to the MNode.
void NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Blob& blob);
void NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Content& content);

bool IsRepaired(kv::Transaction& txn, const v1::ClusterMap& map);

class RepairScanner {
 public:
  RepairScanner(NodeState& node, std::function<rpc::ViewPtr()> view);

 private:
  absl::Status RunPass(const StopSignal& stop);
  // Handles one page from `cursor` on, and moves that on, or empties it at the table's end.
  absl::Status RepairPage(kv::Table table, const v1::ClusterMap& map, std::string& cursor);

  NodeState& node_;
  const std::function<rpc::ViewPtr()> view_;
  BlobRepair repair_{node_.resources.authority.credentials()};
  FailureLog failures_;
  Instant next_pass_;
  Periodic thread_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_BACKGROUND_REPAIR_SCANNER_H_
