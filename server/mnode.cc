#include "server/mnode.h"

#include <optional>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/kv/record.h"
#include "server/background/blob_mover.h"
#include "server/background/pruner.h"
#include "server/background/reclaimer.h"
#include "server/background/repair_scanner.h"
#include "server/exec/executor.h"
#include "server/exec/follower_reads.h"
#include "server/namespace/invalidation_log.h"
#include "server/namespace/quota_accounts.h"
#include "server/namespace/tables.h"
#include "server/stats/counters.h"
#include "server/stats/load_collector.h"

namespace kestrelfs::server {

namespace {

void ReportDatabase(kv::Database& database, const MetricsReport::Labels& labels,
                    MetricsReport& report) {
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
    report.Gauge("mnode_versions", "Old records that snapshots keep", labels, txn.Count(kVersions));
    return absl::OkStatus();
  }));
}

// An MNode at work, alone or as its group's primary. It owns all the parts, and gives each what it
// needs.
class MNodeRole final : public replication::Role {
 public:
  MNodeRole(kv::Database& database, const MNode::Options& options, Scheduler& scheduler)
      : database_(database),
        group_(options.group),
        faults_(options.faults),
        collector_(scheduler, options.statistics),
        tracer_(scheduler),
        leases_(scheduler, options.reclaim_delay),
        snapshots_(scheduler),
        invalidated_(scheduler.RandomId()),
        executor_(*options.resources, database, options.machine.network->NewConnector(),
                  {&leases_, &snapshots_, &invalidated_, &collector_, &tracer_, &counters_,
                   &faults_, &silent_},
                  {group_, options.replica_bytes, options.max_merged_mutations,
                   options.busy_percent, options.prefix_cache}),
        reclaimer_(scheduler, database, group_, options.resources->authority.credentials(), leases_,
                   snapshots_, CurrentView(), options.reclaim_delay),
        repair_scanner_(scheduler, database, group_, options.resources->authority.credentials(),
                        CurrentView()),
        mover_(scheduler, database, group_, options.resources->authority.credentials(),
               CurrentView()),
        pruner_(scheduler, database, group_, CurrentView()),
        metrics_(options.resources->metrics, [this](MetricsReport& report) { Report(report); }) {}

  absl::Status Load() {
    KFS_RETURN_IF_ERROR(snapshots_.Inherit(database_));
    v1::ClusterMap map;
    KFS_RETURN_IF_ERROR(database_.Read([&](kv::Transaction& txn) {
      return kv::GetRecord(txn, kv::kMeta, kMapKey, map).status();
    }));
    return map.version() == 0 ? absl::OkStatus() : executor_.Adopt(map);
  }

  rpc::Service& service() override { return executor_; }

 private:
  std::function<rpc::ViewPtr()> CurrentView() {
    return [this] { return executor_.view(); };
  }

  void Report(MetricsReport& report) {
    const MetricsReport::Labels labels = {{"group", Cat(group_)}};
    counters_.Report(labels, report);
    ReportDatabase(database_, labels, report);
    report.Counter("mnode_spread_bytes_total", "Of copies that it has moved between data nodes",
                   labels, mover_.moved_bytes());
  }

  kv::Database& database_;
  const uint32_t group_;
  const FaultHook faults_;
  Counters counters_;
  LoadCollector collector_;
  Tracer tracer_;
  OpenFileLeases leases_;
  Snapshots snapshots_;
  InvalidationLog invalidated_;
  SilentReceivers silent_{};
  Executor executor_;
  Reclaimer reclaimer_;
  RepairScanner repair_scanner_;
  BlobMover mover_;
  Pruner pruner_;
  const Metrics::Source metrics_;
};

// An MNode without replicas, as `kestrelfs serve` runs it.
class LoneMNode final : public MNode {
 public:
  absl::Status Serve(const Options& options) {
    KFS_ASSIGN_OR_RETURN(database_,
                         options.machine.disk->Open(DatabaseAt(options.home, options.group)));
    KFS_ASSIGN_OR_RETURN(role_, StartRole(*database_, options));
    KFS_ASSIGN_OR_RETURN(
        server_,
        options.machine.network->Listen(
            {options.resources, options.listen, rpc::kMNodeMethod, options.group}, service()));
    return absl::OkStatus();
  }

  std::string address() const override { return server_->address(); }
  rpc::Service& service() override { return role_->service(); }

 private:
  std::unique_ptr<kv::Database> database_;
  std::unique_ptr<replication::Role> role_;
  std::unique_ptr<rpc::Server> server_;
};

}  // namespace

kv::Database::Options MNode::DatabaseAt(kv::Home home, uint32_t group) {
  return {.home = std::move(home),
          .role = "mnode",
          .number = group,
          .tables = TableNames(),
          .first_tables = kQuotas.index};
}

absl::StatusOr<std::unique_ptr<replication::Role>> MNode::StartRole(kv::Database& database,
                                                                    const Options& options) {
  auto role = std::make_unique<MNodeRole>(database, options, *options.machine.scheduler);
  KFS_RETURN_IF_ERROR(role->Load());
  return role;
}

std::unique_ptr<replication::Role> MNode::StartReader(kv::Database& database, uint64_t member,
                                                      const Options& options) {
  return std::make_unique<FollowerReads>(options.resources->authority, options.group, database,
                                         options.machine.network->NewConnector(), member,
                                         options.replica_bytes);
}

absl::StatusOr<std::unique_ptr<MNode>> MNode::Start(const Options& options) {
  auto node = std::make_unique<LoneMNode>();
  KFS_RETURN_IF_ERROR(node->Serve(options));
  return node;
}

}  // namespace kestrelfs::server
