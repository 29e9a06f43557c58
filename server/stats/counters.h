#ifndef KESTRELFS_SERVER_STATS_COUNTERS_H_
#define KESTRELFS_SERVER_STATS_COUNTERS_H_

#include <atomic>
#include <cstdint>

#include "common/base/fault_hook.h"
#include "common/base/time.h"
#include "common/kv/database.h"
#include "common/rpc/server_resources.h"
#include "server/namespace/invalidation_log.h"
#include "server/namespace/open_file_leases.h"
#include "server/namespace/snapshots.h"
#include "server/stats/load_collector.h"
#include "server/stats/tracer.h"

namespace kestrelfs::server {

// What an MNode's operations share beside its tables and its replica.
struct NodeState {
  void Report(MetricsReport& report);

  rpc::ServerResources& resources;
  const uint32_t group;
  kv::Database& database;
  const FaultHook faults;
  LoadCollector collector;
  Tracer tracer;
  OpenFileLeases leases;
  Snapshots snapshots;
  InvalidationLog invalidated;
  // When the coordinator last came by. Clients find a new primary only through it.
  std::atomic<Instant> fenced = Instant();

  // Since the start. Housekeeping and status requests are not counted.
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
