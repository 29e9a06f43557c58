// Gives back the space of deleted data.
//
// clang-format off
// Invariants:
//  - A record goes only when it is older than the delay, and the MNode has been awake that long.
//  - It stays while a client has a lease on its inode.
//  - Nothing goes while a snapshot is open.
//  - Nor does a blob that the last backup of the metadata in the bucket may name.
//  - A garbage record outlives its blobs, so a crash leaks nothing.
//  - It deletes only a blob with the share 0. Any other share goes to the blob's ledger.
// clang-format on
#ifndef KESTRELFS_SERVER_BACKGROUND_RECLAIMER_H_
#define KESTRELFS_SERVER_BACKGROUND_RECLAIMER_H_

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "common/base/log.h"
#include "common/kv/database.h"
#include "common/rpc/blob_client.h"
#include "common/rpc/cluster.h"
#include "common/threads/periodic.h"
#include "proto/disk.pb.h"
#include "server/namespace/open_file_leases.h"
#include "server/namespace/snapshots.h"

namespace kestrelfs::server {

// The MNode's role owns it. All of it runs on a thread of its own, which waits for the data nodes.
class Reclaimer {
 public:
  Reclaimer(Scheduler& scheduler, kv::Database& database, uint32_t group,
            security::ChannelCredentialsPtr credentials, OpenFileLeases& leases,
            Snapshots& snapshots, std::function<rpc::ViewPtr()> view, Duration delay);

 private:
  void RunPass(const StopSignal& stop);
  // Each handles one page from `cursor` on, and moves that on, or empties it at the table's end.
  absl::Status ReclaimDepartures(std::string& cursor);
  absl::Status ReclaimGarbage(std::string& cursor);
  absl::Status ReclaimLocks(std::string& cursor);

  using GarbagePage = std::vector<std::pair<std::string, v1::Garbage>>;
  // Each takes the blobs that it has dealt with out of the records.
  absl::Status ReleaseShares(const rpc::ClusterView& view, GarbagePage& page);
  absl::Status DeleteBlobs(const rpc::ClusterView& view, GarbagePage& page);

  const Clock& clock_;
  kv::Database& database_;
  const uint32_t group_;
  OpenFileLeases& leases_;
  Snapshots& snapshots_;
  const std::function<rpc::ViewPtr()> view_;
  const Duration delay_;
  Instant listening_since_ = clock_.Now();
  // Zero at first, so the delay runs from the first pass, when clients can find the MNode.
  Instant last_pass_end_;
  Instant last_scan_;
  rpc::BlobClient blobs_;
  uint64_t receipt_cursor_ = 0;
  FailureLog failures_;

  // Of the present pass.
  const StopSignal* stop_ = nullptr;
  int64_t ripe_before_ns_ = 0;
  OpenFileLeases::Snapshot held_;

  Periodic thread_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_BACKGROUND_RECLAIMER_H_
