#include "server/mnode.h"

#include <optional>

#include "common/status.h"
#include "kv/record.h"
#include "server/executor.h"
#include "server/reclaimer.h"
#include "server/tables.h"

namespace kestrelfs::server {

namespace {

class RunningMNode final : public MNode {
 public:
  RunningMNode(const Options& options, std::unique_ptr<kv::Database> database)
      : database_(std::move(database)),
        state_{options.group, *database_, options.faults},
        executor_(state_, options.replica_bytes, options.max_merged_mutations),
        reclaimer_(
            state_, [this] { return executor_.view(); }, options.reclaim_delay) {}

  absl::Status Serve(const Address& listen) {
    v1::ClusterMap map;
    KFS_RETURN_IF_ERROR(database_->Read([&](kv::Transaction& txn) {
      return kv::GetRecord(txn, kv::kMeta, kMapKey, map).status();
    }));
    if (map.version() != 0) KFS_RETURN_IF_ERROR(executor_.Adopt(map));
    KFS_ASSIGN_OR_RETURN(
        server_, rpc::Server::Start({listen, rpc::kMNodeMethod, database_->volume(), state_.group},
                                    executor_));
    return absl::OkStatus();
  }

  std::string address() const override { return server_->address(); }
  rpc::Service& service() override { return executor_; }

 private:
  const std::unique_ptr<kv::Database> database_;
  NodeState state_;
  Executor executor_;
  Reclaimer reclaimer_;
  std::unique_ptr<rpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<MNode>> MNode::Start(const Options& options) {
  KFS_ASSIGN_OR_RETURN(auto database,
                       kv::Database::Open({options.home, "mnode", options.group, TableNames()}));
  auto node = std::make_unique<RunningMNode>(options, std::move(database));
  KFS_RETURN_IF_ERROR(node->Serve(options.listen));
  return node;
}

}  // namespace kestrelfs::server
