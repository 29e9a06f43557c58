#include "server/stats/counters.h"

namespace kestrelfs::server {

void Counters::Report(const MetricsReport::Labels& labels, MetricsReport& report) const {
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
}

}  // namespace kestrelfs::server
