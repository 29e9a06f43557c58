// Gives back the space of deleted data. Invariants:
//  - A record goes only when it is older than the delay, the MNode has been awake that long, and no
//  client
//    holds its inode.
//  - Nothing goes while a snapshot is open.
//  - A garbage record outlives its blobs, so a crash leaks nothing.
#ifndef KESTRELFS_SERVER_BACKGROUND_RECLAIMER_H_
#define KESTRELFS_SERVER_BACKGROUND_RECLAIMER_H_

#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "common/base/log.h"
#include "common/rpc/blob_client.h"
#include "common/rpc/cluster.h"
#include "common/threads/periodic.h"
#include "server/stats/counters.h"

namespace kestrelfs::server {

class Reclaimer {
 public:
  Reclaimer(NodeState& node, std::function<rpc::ViewPtr()> view, Duration delay);

 private:
  void RunPass(const StopSignal& stop);
  // Each handles one page from `cursor` on, and moves that on, or empties it at the table's end.
  absl::Status ReclaimDepartures(std::string& cursor);
  absl::Status ReclaimGarbage(std::string& cursor);
  absl::Status ReclaimLocks(std::string& cursor);

  NodeState& node_;
  const std::function<rpc::ViewPtr()> view_;
  const Duration delay_;
  Instant listening_since_ = Now();
  Instant
      last_pass_end_;  // So the delay runs from the first pass, when clients can find the MNode.
  Instant last_scan_;
  rpc::BlobClient blobs_{node_.resources.authority.credentials()};
  uint64_t receipt_cursor_ = 0;
  FailureLog failures_;

  // Of the present pass.
  int64_t ripe_before_ns_ = 0;
  OpenFileLeases::Snapshot held_;

  Periodic thread_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_BACKGROUND_RECLAIMER_H_
