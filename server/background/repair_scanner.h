// Keeps the copies of an MNode's files up to their number.
//
// clang-format off
// Invariants:
//  - A blob lists a data node only once that has it on disk.
//  - The MNode counts as repaired only after a whole pass in the map's repair round.
//  - And only after one over the queue, under the map's version.
//  - A blob that may yet gain a copy, or has one that a pass could not probe, has its key queued.
//  - Its arrival queues it, and undoes the queue's pass if that could help, in one transaction.
// clang-format on
#ifndef KESTRELFS_SERVER_BACKGROUND_REPAIR_SCANNER_H_
#define KESTRELFS_SERVER_BACKGROUND_REPAIR_SCANNER_H_

#include <functional>
#include <initializer_list>
#include <string>
#include <string_view>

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
  // Goes through the tables, and raises the mark under `key` for `number`.
  absl::Status RunMarked(std::string_view key, uint64_t number,
                         std::initializer_list<kv::Table> tables, const StopSignal& stop);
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
