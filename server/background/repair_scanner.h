// Keeps the copies of an MNode's files up to their number.
//
// clang-format off
// Invariants:
//  - A blob lists a data node only once that has it on disk.
//  - The MNode counts as repaired only after a whole pass in the map's repair round.
//  - The arrival of a blob that lacks copies undoes that, or the pass, in its own transaction.
// clang-format on
#ifndef KESTRELFS_SERVER_BACKGROUND_REPAIR_SCANNER_H_
#define KESTRELFS_SERVER_BACKGROUND_REPAIR_SCANNER_H_

#include <functional>
#include <string>

#include "common/base/log.h"
#include "common/kv/database.h"
#include "common/rpc/cluster.h"
#include "common/threads/periodic.h"
#include "server/background/blob_repair.h"

namespace kestrelfs::server {

// The MNode's role owns it. All of it runs on a thread of its own, which waits for the data nodes.
class RepairScanner {
 public:
  RepairScanner(Scheduler& scheduler, kv::Database& database, uint32_t group,
                security::ChannelCredentialsPtr credentials, std::function<rpc::ViewPtr()> view);

 private:
  absl::Status RunPass(const StopSignal& stop);
  // Handles one page from `cursor` on, and moves that on, or empties it at the table's end.
  absl::Status RepairPage(kv::Table table, const v1::ClusterMap& map, std::string& cursor);

  const Clock& clock_;
  kv::Database& database_;
  const uint32_t group_;
  const std::function<rpc::ViewPtr()> view_;
  BlobRepair repair_;
  FailureLog failures_;
  Instant next_pass_;
  Periodic thread_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_BACKGROUND_REPAIR_SCANNER_H_
