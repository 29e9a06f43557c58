// Linearizable reads on a follower or a learner. It runs a batch on its own records, holds the
// results back, and asks the primary once for its commit position. Whatever it cannot answer, or
// would have to wait for or forward, is sent back for the primary.
//
// clang-format off
// Invariants, for the results that leave:
//  - The last transaction that they saw has committed, and no later one had when they ran.
//  - The primary has had no invalidation that this replica had not taken in when they ran.
//  - The primary has the same cluster map, and that has no migration.
// clang-format on
#ifndef KESTRELFS_SERVER_EXEC_FOLLOWER_READS_H_
#define KESTRELFS_SERVER_EXEC_FOLLOWER_READS_H_

#include "common/base/mutex.h"
#include "common/replication/member.h"
#include "common/threads/periodic.h"
#include "server/exec/directory_fetcher.h"
#include "server/exec/op_runner.h"
#include "server/namespace/namespace_replica.h"

namespace kestrelfs::server {

// The Member owns it, and gives it only plain reads. Thread-safe: a batch runs on the thread that
// brings it, and is concluded on the connector's.
class FollowerReads final : public replication::Role, private rpc::Service {
 public:
  FollowerReads(security::Authority& authority, uint32_t group, kv::Database& database,
                std::unique_ptr<rpc::Connector> connector, uint64_t member, size_t replica_bytes);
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
  const uint32_t group_;
  security::Authority& authority_;
  kv::Database& database_;
  const std::unique_ptr<rpc::Connector> connector_;
  const Clock& clock_;
  const OpRunner runner_;
  NamespaceReplica replica_;
  std::atomic<uint64_t> fetches_ = 0;
  DirectoryFetcher fetcher_;

  // How far the replica has taken in the primary's invalidations.
  Mutex mutex_;
  uint64_t log_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t invalidations_ ABSL_GUARDED_BY(mutex_) = 0;

  std::string stored_map_;  // Of map_watcher_.
  std::optional<Periodic> map_watcher_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_FOLLOWER_READS_H_
