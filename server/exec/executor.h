// Runs an MNode's operations.
//
// clang-format off
// Invariants:
//  - Nothing that a write transaction has seen is reported before it commits.
//  - Mutations resolve their paths on the one writer thread.
//  - An invalidation leaves the replica before it joins the writer's queue.
//  - So its answer follows the commit of all that used the entry.
//  - No thread waits on the network, and none holds the replica's guard across a commit.
// clang-format on
#ifndef KESTRELFS_SERVER_EXEC_EXECUTOR_H_
#define KESTRELFS_SERVER_EXEC_EXECUTOR_H_

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "common/base/log.h"
#include "common/rpc/server/server.h"
#include "common/threads/merge_queue.h"
#include "server/exec/directory_fetcher.h"
#include "server/exec/handovers.h"
#include "server/exec/op_runner.h"
#include "server/exec/wait_queue.h"
#include "server/stats/tracer.h"

namespace kestrelfs::server {

// The MNode's role owns it, and all that it is given. Thread-safe. Reads run on the thread that
// brings them: the network's, the connector's or the writer's. Those that need the disk go
// on with a thread of its own, and mutations run on another: the writer.
class Executor final : public rpc::Service {
 public:
  struct Options {
    uint32_t group = 0;
    size_t replica_bytes = 0;
    size_t max_merged_mutations = 0;
    int busy_percent = 0;
    bool prefix_cache = true;
  };

  Executor(rpc::ServerResources& resources, kv::Database& database,
           std::unique_ptr<rpc::Connector> connector, const OpParts& parts, const Options& options);
  // Nothing may call Handle any more.
  ~Executor() override;

  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming) override;
  uint64_t MapVersion() const override { return map_version_; }

  // A trace would miss the reads that other replicas answer.
  bool Busy() const override { return busy_ && !parts_.tracer->recording(); }

  absl::Status Adopt(const v1::ClusterMap& map);
  rpc::ViewPtr view() const { return replica_.view(); }

 private:
  // Counts the time of one run of tasks, from its thread's stack.
  class BusyTimer {
   public:
    BusyTimer(const Executor& executor, std::span<const Task> tasks, bool writes);
    ~BusyTimer();

   private:
    const Executor& executor_;
    const bool writes_;
    size_t ops_ = 0;  // Unless the run is not for users.
    const Instant start_ = executor_.clock_.Now();
  };
  class WriteRun;

  void Tick(int busy_percent);
  void Submit(std::vector<Task> tasks);
  void RunReads(std::span<Task> tasks);
  void RunAllReads(std::span<Task> tasks);
  // A task without an operation only asks for a commit.
  void RunWrites(std::vector<Task>& tasks);
  // Has the writer end the handovers that have outcomes, if any.
  void EndHandovers();
  // Passes on the tasks that need something, and leaves the others.
  void Defer(std::span<Task> tasks, uint64_t events_seen);
  void Park(std::vector<Task> tasks, uint64_t events_seen);

  rpc::ServerResources& resources_;
  kv::Database& database_;
  const std::unique_ptr<rpc::Connector> connector_;
  const Clock& clock_;
  const OpParts parts_;
  const uint32_t group_;
  const OpRunner runner_;
  std::atomic<uint64_t> map_version_ = 0;
  std::atomic<bool> busy_ = false;
  int64_t busy_ns_at_tick_ = 0;  // Of the connector's thread.
  NamespaceReplica replica_;
  DirectoryFetcher fetcher_;
  WaitQueue waiting_;
  Handovers handovers_;
  FailureLog failures_;  // Of the writer.
  MergeQueue<Task> cold_reads_;
  MergeQueue<Task> mutations_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_EXECUTOR_H_
