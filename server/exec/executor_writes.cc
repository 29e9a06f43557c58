// The part of Executor that runs on the writer's thread.

#include <algorithm>
#include <deque>
#include <optional>
#include <string>
#include <vector>

#include "common/base/log.h"
#include "common/base/strings.h"
#include "common/replication/member.h"
#include "server/exec/executor.h"
#include "server/exec/replier.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"
#include "server/stats/counters.h"

namespace kestrelfs::server {

namespace {

// A primary cuts a large batch into transactions of at least so many tasks, and about so many of
// those, so that it runs one while the followers sync the last.
constexpr size_t kFewestOverlappedTasks = 1024;
constexpr size_t kMostOverlappedSlices = 4;

}  // namespace

// Takes one batch of tasks through as many transactions as it needs.
class Executor::WriteRun final : public kv::Database::Series {
 public:
  WriteRun(Executor& executor, std::span<Task> tasks) : executor_(executor), rest_(tasks) {
    const size_t slices =
        executor.database_.replicator() == nullptr
            ? 1
            : std::clamp<size_t>(tasks.size() / kFewestOverlappedTasks, 1, kMostOverlappedSlices);
    most_tasks_ = (tasks.size() + slices - 1) / slices;
  }

  bool done() const { return rest_.empty(); }
  // What follows a new map must run under it.
  bool HasNext() override { return !done() && !slices_.back().effects.new_map; }

  absl::Status Run(kv::Transaction& txn) override {
    Slice& slice = slices_.emplace_back();
    slice.events_seen = executor_.waiting_.events();
    slice.start = executor_.clock_.Now();
    const std::span<Task> tasks = rest_.first(std::min(rest_.size(), most_tasks_));
    if (slices_.size() == 1) slice.busy.emplace(executor_, tasks, /*writes=*/true);
    Shard shard(txn, executor_.group_, executor_.clock_.WallNanos(),
                executor_.connector_->scheduler().RandomId());
    EndHandovers(shard);
    Execute(tasks, shard, slice);
    slice.tasks = tasks.first(slice.results.size());
    rest_ = rest_.subspan(slice.tasks.size());
    slice.unlocked = std::move(shard.unlocked());
    return absl::OkStatus();
  }

  void Conclude(const absl::Status& outcome) override {
    if (slices_.empty()) slices_.emplace_back().tasks = std::exchange(rest_, {});
    Slice& slice = slices_.front();
    const absl::Status status =
        outcome.ok() && slice.effects.new_map ? executor_.Adopt(*slice.effects.new_map) : outcome;
    slice.busy.reset();
    if (status.ok()) {
      Report(slice);
    } else {
      Replier replier;
      for (const Task& task : slice.tasks) replier.Answer(task, replication::FailureOf(status));
    }
    slices_.pop_front();
    if (!slices_.empty()) slices_.front().busy.emplace(executor_, slices_.front().tasks, true);
  }

 private:
  // One transaction.
  struct Slice {
    std::span<Task> tasks;
    google::protobuf::Arena arena;
    std::vector<v1::Result*> results;
    Effects effects;
    std::vector<std::string> unlocked;
    uint64_t mutations = 0;
    uint64_t events_seen = 0;
    Instant start;
    std::optional<BusyTimer> busy;
  };

  void EndHandovers(Shard& shard) {
    if (!executor_.handovers_.has_outcomes()) return;
    shard.UseCatalog(executor_.view()->catalog());
    for (const Handovers::Outcome& outcome : executor_.handovers_.TakeOutcomes()) {
      const absl::Status status = shard.txn().Atomically([&] {
        return ops::EndHandover(shard, *executor_.parts_.tracer, outcome.id, outcome.arrived_ns);
      });
      if (!status.ok())
        executor_.failures_.Note(Cat("mnode ", executor_.group_, " cannot end a rename"), status);
    }
  }

  void Execute(std::span<Task> tasks, Shard& shard, Slice& slice) {
    kv::Transaction& txn = shard.txn();
    kv::Database& database = executor_.database_;
    kv::Receipts receipts(txn, kReceipts);
    kv::Receipts arrivals(txn, kArrivals);
    // The result of a change cannot be dropped, so few may be made before any reaches its stream.
    const size_t most_result_bytes =
        executor_.resources_.short_of_memory() ? kMessageTargetBytes : kMaxTransactionBytes;
    std::optional<NamespaceReplica::Guard> guard;
    for (Task& task : tasks) {
      const size_t written = txn.bytes_written();
      if (!slice.results.empty() &&
          (written >= database.budget() || slice.arena.SpaceAllocated() >= most_result_bytes))
        break;
      if (slice.results.size() % kOpsPerGuard == 0) guard.emplace(executor_.replica_);
      v1::Result& result = *slice.results.emplace_back(rpc::NewMessage<v1::Result>(slice.arena));
      executor_.runner_.Execute(
          {executor_.group_, database, *guard, shard, receipts, slice.effects, &arrivals}, task,
          result);
      slice.mutations += txn.bytes_written() > written ? 1 : 0;
    }
    guard.reset();
    shard.Flush();
    receipts.Trim(shard.now_ns());
    arrivals.Trim(shard.now_ns());
  }

  void Report(Slice& slice) {
    if (slice.mutations > 0) {
      Counters& counters = *executor_.parts_.counters;
      counters.mutations += slice.mutations;
      ++counters.commits;
      counters.commit_sizes.Observe(slice.mutations);
      counters.commit_times.Observe(executor_.clock_.Now() - slice.start);
      executor_.parts_.faults->Reach("mnode.committed");
    }
    Replier replier;
    for (size_t i = 0; i < slice.tasks.size(); ++i) {
      if (slice.tasks[i].need == Task::Need::kNothing)
        replier.Answer(slice.tasks[i], *slice.results[i]);
    }
    replier.Flush();
    if (slice.effects.thawed || slice.effects.new_map) {
      executor_.Submit(executor_.waiting_.WakeAll());
    } else if (!slice.unlocked.empty()) {
      executor_.Submit(executor_.waiting_.Wake(slice.unlocked));
    }
    executor_.Defer(slice.tasks, slice.events_seen);
  }

  Executor& executor_;
  std::span<Task> rest_;
  size_t most_tasks_ = 0;
  std::deque<Slice> slices_;  // Those that have run, and are not concluded: two at most.
};

void Executor::RunWrites(std::vector<Task>& tasks) {
  std::erase_if(tasks, [](const Task& task) { return task.op == nullptr; });
  if (tasks.empty() && !handovers_.has_outcomes()) return;
  WriteRun run(*this, tasks);
  do {
    database_.Write(run);
  } while (!run.done());
}

}  // namespace kestrelfs::server
