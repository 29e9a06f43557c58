#include "server/stats/counters.h"

#include "common/base/strings.h"
#include "server/namespace/quota_accounts.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

void NodeState::Report(MetricsReport& report) {
  const MetricsReport::Labels labels = {{"group", Cat(group)}};
  report.Counter("mnode_ops_total", "Operations handled, without housekeeping", labels, ops);
  report.Counter("mnode_forwarded_total", "Operations passed on to their owners", labels,
                 forwarded);
  report.Counter("mnode_directory_fetches_total", "Directories fetched into the replica", labels,
                 directory_fetches);
  report.Counter("mnode_follower_reads_total", "Reads that its other replicas have answered",
                 labels, follower_reads);
  report.Counter("mnode_busy_seconds_total", "Spent on operations and their commits", labels,
                 busy_ns * 1e-9);
  report.Distribution("mnode_commit_size", "Changes in a commit", labels, commit_sizes, 1);
  report.Distribution("mnode_commit_seconds", "From a merged transaction's start to its last sync",
                      labels, commit_times, 1e-6);
  const DiskRoom room = database.Room();
  report.Gauge("mnode_used_bytes", "Of its database", labels, database.FileBytes());
  report.Gauge("mnode_free_bytes", "On its disk", labels, room.free);
  if (!room.takes_metadata()) report.health.Update(Error(ENOSPC, "the MNode's disk is full"));
  report.health.Update(database.Read([&](kv::Transaction& txn) {
    const v1::Usage all = QuotaAccounts(txn).Load(0).used();
    report.Gauge("mnode_inodes", "Files, directories and all others", labels, all.files());
    report.Gauge("mnode_file_bytes", "The sum of its files' sizes", labels, all.bytes());
    report.Gauge("mnode_pending_reclaim", "Records of deleted data", labels,
                 txn.Count(kDepartures) + txn.Count(kGarbage));
    return absl::OkStatus();
  }));
}

}  // namespace kestrelfs::server
