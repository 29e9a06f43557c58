#include "server/background/repair_scanner.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Stats(OpContext& context) {
  const NodeState& node = context.run().node;
  kv::Transaction& txn = context.shard().txn();
  v1::Stats& stats = *context.result().mutable_stats();
  stats.set_inodes(txn.Count(kEntries));
  stats.set_ops(node.ops);
  stats.set_messages(node.messages);
  stats.set_forwarded(node.forwarded);
  stats.set_busy_seconds(std::chrono::duration<double>(Duration(node.busy_ns)).count());
  stats.set_mutations(node.mutations);
  stats.set_follower_reads(node.follower_reads);
  stats.set_follower_batches(node.follower_batches);
  stats.set_commits(node.commits);
  stats.set_directory_fetches(node.directory_fetches);
  stats.set_cached_directories(context.run().replica.size());
  stats.set_locks(txn.Count(kLocks));
  stats.set_pending_reclaim(txn.Count(kDepartures) + txn.Count(kGarbage));
  stats.set_file_bytes(context.shard().quotas().Load(0).used().bytes());
  stats.set_disk_full(!node.database.Room().takes_metadata());
  const std::chrono::milliseconds grace(
      std::min<uint64_t>(context.op().stats().grace_ms(), INT32_MAX));
  if (const std::optional<Duration> age = context.run().node.leases.OldestWrite(grace))
    stats.set_writing_ms(std::chrono::ceil<std::chrono::milliseconds>(*age).count());
  stats.set_used_bytes(node.database.FileBytes());
  if (const rpc::ClusterView* view = context.run().replica.view()) {
    stats.set_repaired(IsRepaired(txn, view->map()));
    stats.set_map_version(view->map().version());
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
