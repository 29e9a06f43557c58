// Runs an MNode's operations. Invariants:
//  - Nothing that a write transaction has seen is reported before it commits.
//  - Mutations resolve their paths on the one writer thread. An invalidation leaves the replica
//    before it joins the writer's queue, so its answer follows the commit of all that used the
//    entry.
//  - No thread waits on the network, and none holds the replica's guard across a commit.
#ifndef KESTRELFS_SERVER_EXEC_EXECUTOR_H_
#define KESTRELFS_SERVER_EXEC_EXECUTOR_H_

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "common/rpc/event_loop.h"
#include "common/rpc/server/server.h"
#include "common/threads/merge_queue.h"
#include "server/exec/wait_queue.h"
#include "server/ops/op_context.h"

namespace kestrelfs::server {

class Executor final : public rpc::Service {
 public:
  Executor(NodeState& node, size_t replica_bytes, size_t max_merged_mutations, int busy_percent);
  // Nothing may call Handle any more.
  ~Executor() override;

  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming) override;
  uint64_t MapVersion() const override { return map_version_; }

  // A trace would miss the reads that other replicas answer.
  bool Busy() const override { return busy_ && !node_.tracer.recording(); }
  absl::Status Adopt(const v1::ClusterMap& map);
  rpc::ViewPtr view() const { return replica_.view(); }

 private:
  void Submit(std::vector<Task> tasks);
  void RunReads(std::span<Task> tasks);
  // Runs as many of the tasks as fit one transaction, and returns how many that was.
  size_t RunWrites(std::span<Task> tasks);
  // Passes on the tasks that need something, and leaves the others.
  void Defer(std::span<Task> tasks, uint64_t events_seen);

  NodeState& node_;
  std::atomic<uint64_t> map_version_ = 0;
  std::atomic<bool> busy_ = false;
  rpc::EventLoop loop_;
  NamespaceReplica replica_;
  WaitQueue waiting_;
  MergeQueue<Task> mutations_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_EXECUTOR_H_
