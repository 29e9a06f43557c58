#include "server/mnode.h"

#include <optional>

#include "common/base/status.h"
#include "common/kv/record.h"
#include "server/background/reclaimer.h"
#include "server/background/repair_scanner.h"
#include "server/exec/executor.h"
#include "server/exec/follower_reads.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

class MNodeRole final : public replication::Role {
 public:
  MNodeRole(kv::Database& database, const MNode::Options& options)
      : state_{*options.resources, options.group, database, options.faults,
               LoadCollector(options.statistics)},
        executor_(state_, options.replica_bytes, options.max_merged_mutations,
                  options.busy_percent),
        reclaimer_(
            state_, [this] { return executor_.view(); }, options.reclaim_delay),
        repair_scanner_(state_, [this] { return executor_.view(); }) {}

  absl::Status LoadMap() {
    v1::ClusterMap map;
    KFS_RETURN_IF_ERROR(state_.database.Read([&](kv::Transaction& txn) {
      return kv::GetRecord(txn, kv::kMeta, kMapKey, map).status();
    }));
    return map.version() == 0 ? absl::OkStatus() : executor_.Adopt(map);
  }

  rpc::Service& service() override { return executor_; }

 private:
  NodeState state_;
  Executor executor_;
  Reclaimer reclaimer_;
  RepairScanner repair_scanner_;
  const Metrics::Source metrics_{state_.resources.metrics,
                                 [this](MetricsReport& report) { state_.Report(report); }};
};

class LoneMNode final : public MNode {
 public:
  absl::Status Serve(const Options& options) {
    KFS_ASSIGN_OR_RETURN(database_, kv::Database::Open(DatabaseAt(options.home, options.group)));
    KFS_ASSIGN_OR_RETURN(role_, StartRole(*database_, options));
    KFS_ASSIGN_OR_RETURN(server_, rpc::Server::Start({options.resources, options.listen,
                                                      rpc::kMNodeMethod, options.group},
                                                     service()));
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
  return {std::move(home), "mnode", group, TableNames()};
}

absl::StatusOr<std::unique_ptr<replication::Role>> MNode::StartRole(kv::Database& database,
                                                                    const Options& options) {
  auto role = std::make_unique<MNodeRole>(database, options);
  KFS_RETURN_IF_ERROR(role->LoadMap());
  return role;
}

std::unique_ptr<replication::Role> MNode::StartReader(kv::Database& database, uint64_t member,
                                                      const Options& options) {
  return std::make_unique<FollowerReads>(*options.resources, options.group, database, member,
                                         options.replica_bytes);
}

absl::StatusOr<std::unique_ptr<MNode>> MNode::Start(const Options& options) {
  auto node = std::make_unique<LoneMNode>();
  KFS_RETURN_IF_ERROR(node->Serve(options));
  return node;
}

}  // namespace kestrelfs::server
