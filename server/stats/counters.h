#ifndef KESTRELFS_SERVER_STATS_COUNTERS_H_
#define KESTRELFS_SERVER_STATS_COUNTERS_H_

#include <atomic>
#include <cstdint>

#include "common/base/metrics.h"

namespace kestrelfs::server {

// What an MNode has done since its start, without housekeeping and status requests. Its role owns
// it. Thread-safe.
struct Counters {
  void Report(const MetricsReport::Labels& labels, MetricsReport& report) const;

  std::atomic<uint64_t> ops = 0;
  std::atomic<uint64_t> messages = 0;
  std::atomic<uint64_t> forwarded = 0;
  std::atomic<uint64_t> mutations = 0;
  std::atomic<uint64_t> commits = 0;
  std::atomic<uint64_t> directory_fetches = 0;
  std::atomic<uint64_t> follower_reads = 0;
  std::atomic<uint64_t> follower_batches = 0;
  std::atomic<int64_t> busy_ns = 0;
  Histogram commit_sizes;
  Histogram commit_times;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_STATS_COUNTERS_H_
