// Linearizable reads on a follower or a learner. It runs a batch on its own records, holds the
// results back, and asks the primary once for its commit position. The results leave only if:
//  - the last transaction that they saw has committed, and no later one had when they ran;
//  - the primary has had no invalidation that this replica had not taken in when they ran;
//  - the primary has the same cluster map, and that has no migration.
// Everything else, and whatever would wait or be forwarded, is sent back for the primary.
#ifndef KESTRELFS_SERVER_EXEC_FOLLOWER_READS_H_
#define KESTRELFS_SERVER_EXEC_FOLLOWER_READS_H_

#include "common/replication/member.h"
#include "common/rpc/event_loop.h"
#include "common/threads/periodic.h"
#include "server/namespace/namespace_replica.h"
#include "server/stats/counters.h"

namespace kestrelfs::server {

class FollowerReads final : public replication::Role, private rpc::Service {
 public:
  FollowerReads(rpc::ServerResources& resources, uint32_t group, kv::Database& database,
                uint64_t member, size_t replica_bytes);
  // Nothing may call its service any more.
  ~FollowerReads() override;

  rpc::Service& service() override { return *this; }

 private:
  class Batch;

  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming) override;
  uint64_t MapVersion() const override { return 0; }  // Its map may never commit.

  void Submit(std::vector<Task> tasks);
  absl::Status RunBatch(Batch& batch, v1::PositionOp& question, rpc::ViewPtr& view);
  void Conclude(Batch& batch, const v1::Result& answer);
  void LoadMap();

  const uint64_t member_;
  NodeState node_;
  rpc::EventLoop loop_;
  NamespaceReplica replica_;
  std::mutex mutex_;  // Guards the next two, which follow the changes to the replica.
  uint64_t log_ = 0;
  uint64_t invalidations_ = 0;
  std::string stored_map_;
  std::optional<Periodic> map_watcher_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_FOLLOWER_READS_H_
