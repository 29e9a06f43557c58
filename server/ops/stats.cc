#include "common/base/version.h"
#include "common/kv/record.h"
#include "server/namespace/open_file_leases.h"
#include "server/namespace/repair_mark.h"
#include "server/namespace/snapshots.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"
#include "server/stats/counters.h"

namespace kestrelfs::server::ops {

absl::Status Stats(OpContext& context, Counters& counters, OpenFileLeases& leases,
                   Snapshots& snapshots) {
  kv::Transaction& txn = context.shard().txn();
  v1::Stats& stats = *context.result().mutable_stats();
  stats.set_release(std::string(kVersion));
  stats.set_time_ns(context.shard().now_ns());
  stats.set_inodes(txn.Count(kEntries));
  stats.set_ops(counters.ops);
  stats.set_messages(counters.messages);
  stats.set_forwarded(counters.forwarded);
  stats.set_busy_seconds(std::chrono::duration<double>(Duration(counters.busy_ns)).count());
  stats.set_mutations(counters.mutations);
  stats.set_follower_reads(counters.follower_reads);
  stats.set_follower_batches(counters.follower_batches);
  stats.set_commits(counters.commits);
  stats.set_directory_fetches(counters.directory_fetches);
  stats.set_cached_directories(context.run().replica.size());
  stats.set_locks(txn.Count(kLocks));
  stats.set_open_views(snapshots.Count());
  if (v1::SpreadMark mark; kv::GetRecord(txn, kv::kMeta, kSpreadKey, mark).ok() && mark.done())
    stats.set_spread_round(mark.round());
  stats.set_pending_reclaim(txn.Count(kDepartures) + txn.Count(kGarbage));
  stats.set_versions(txn.Count(kVersions) + txn.Count(kDeltaVersions));
  for (const auto& [snapshot, bytes] : context.shard().history().HeldBytes())
    (*stats.mutable_held_bytes())[snapshot] = bytes;
  stats.set_file_bytes(context.shard().quotas().Load(0).used().bytes());
  stats.set_disk_full(!context.run().database.Room().takes_metadata());
  const std::chrono::milliseconds grace(
      std::min<uint64_t>(context.op().stats().grace_ms(), INT32_MAX));
  if (const std::optional<Duration> age = leases.OldestWrite(grace))
    stats.set_writing_ms(std::chrono::ceil<std::chrono::milliseconds>(*age).count());
  stats.set_used_bytes(context.run().database.FileBytes());
  if (const rpc::ClusterView* view = context.run().replica.view()) {
    // A file that is being handed over may bring its new owner a blob on the drained data node.
    stats.set_repaired(IsRoundRepaired(txn, view->map()) && IsQueueRepaired(txn, view->map()) &&
                       !(HasDrain(view->map()) && txn.Count(kHandovers) > 0));
    stats.set_map_version(view->map().version());
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
