#include "server/exec/executor.h"

#include <algorithm>
#include <array>

#include "common/base/limits.h"
#include "common/replication/member.h"
#include "common/rpc/messages.h"
#include "common/rules/records.h"
#include "server/exec/borrower.h"
#include "server/exec/forwarder.h"
#include "server/exec/replier.h"
#include "server/namespace/invalidation_log.h"
#include "server/namespace/snapshots.h"
#include "server/namespace/tables.h"
#include "server/stats/counters.h"
#include "server/stats/load_collector.h"

namespace kestrelfs::server {

namespace {

constexpr std::chrono::milliseconds kExecutorTick{200};

}  // namespace

// Counts the time of one run of tasks, from its thread's stack.
class Executor::BusyTimer {
 public:
  BusyTimer(const Executor& executor, std::span<const Task> tasks, bool writes)
      : executor_(executor), writes_(writes) {
    const v1::Op& first = *tasks.front().op;
    if (SpecOf(first).kind == OpSpec::Class::kFile && !first.list().survey()) ops_ = tasks.size();
  }
  ~BusyTimer() {
    const Duration spent = executor_.clock_.Now() - start_;
    executor_.parts_.counters->busy_ns += spent.count();
    if (ops_ > 0) executor_.parts_.collector->CountRun(writes_, ops_, spent);
  }

 private:
  const Executor& executor_;
  const bool writes_;
  size_t ops_ = 0;  // Unless the run is not for users.
  const Instant start_ = executor_.clock_.Now();
};

Executor::Executor(rpc::ServerResources& resources, kv::Database& database,
                   std::unique_ptr<rpc::Connector> connector, const OpParts& parts,
                   const Options& options)
    : resources_(resources),
      database_(database),
      connector_(std::move(connector)),
      clock_(connector_->scheduler()),
      parts_(parts),
      group_(options.group),
      runner_(resources.authority, clock_, parts),
      replica_(*connector_, resources.authority.credentials(), options.replica_bytes),
      fetcher_(replica_, clock_, parts.counters->directory_fetches,
               [this](std::vector<Task> tasks) { Submit(std::move(tasks)); }),
      mutations_(connector_->scheduler(), kMaxQueuedMutations, options.max_merged_mutations,
                 [this](std::vector<Task>& batch) {
                   for (std::span<Task> rest = batch; !rest.empty();)
                     rest = rest.subspan(RunWrites(rest));
                 }) {
  connector_->Every(kExecutorTick, [this, percent = options.busy_percent] { Tick(percent); });
}

Executor::~Executor() {
  connector_->Stop();
  mutations_.Stop();
}

void Executor::Tick(int busy_percent) {
  waiting_.Expire(clock_.Now());
  if (parts_.snapshots->ThawIfOverdue()) Submit(waiting_.WakeAll());
  parts_.collector->Tick(kExecutorTick);
  parts_.tracer->Expire();
  const int64_t total = parts_.counters->busy_ns;
  const int64_t spent = total - std::exchange(busy_ns_at_tick_, total);
  busy_ = database_.replicator() != nullptr &&
          spent * 100 >= Duration(kExecutorTick).count() * busy_percent;
}

absl::Status Executor::Adopt(const v1::ClusterMap& map) {
  // A restore brings back the numbers of snapshots, and with them the ids of their directories.
  const bool afresh = view() != nullptr &&
                      (!view()->Serves(group_) || view()->map().restoring() != map.restoring());
  KFS_RETURN_IF_ERROR(replica_.Adopt(map, afresh));
  resources_.authority.Adopt(map.revoked());
  map_version_ = map.version();
  return absl::OkStatus();
}

void Executor::Handle(const std::shared_ptr<const rpc::Incoming>& incoming) {
  std::vector<Task> tasks;
  tasks.reserve(incoming->ops.size());
  uint64_t counted = 0;
  for (const v1::Op* op : incoming->ops) {
    for (const v1::Key& key : op->invalidate().keys()) {
      replica_.Invalidate(rules::ViewOf(key));
      parts_.invalidated->Add(key);
    }
    counted += SpecOf(*op).kind == OpSpec::Class::kHousekeeping ? 0 : 1;
    tasks.push_back({.incoming = incoming, .op = op});
  }
  parts_.counters->ops += counted;
  parts_.counters->messages += counted > 0 ? 1 : 0;
  Submit(std::move(tasks));
}

void Executor::Submit(std::vector<Task> tasks) {
  const auto first_write = std::stable_partition(tasks.begin(), tasks.end(), [](const Task& task) {
    return !SpecOf(*task.op).writes && !task.after_commit;
  });
  std::vector<Task> writes(std::make_move_iterator(first_write),
                           std::make_move_iterator(tasks.end()));
  tasks.erase(first_write, tasks.end());
  if (!writes.empty() && !mutations_.Push(writes)) {
    Replier().Refuse(writes, Error(EBUSY, "too many changes are queued"));
  }
  for (std::span<Task> rest = tasks; !rest.empty();) {
    const size_t count = std::min(rest.size(), kOpsPerGuard);
    RunReads(rest.first(count));
    rest = rest.subspan(count);
  }
}

void Executor::RunReads(std::span<Task> tasks) {
  const uint64_t events_seen = waiting_.events();
  {
    Replier replier;
    const BusyTimer busy(*this, tasks, /*writes=*/false);
    // Each result is built in the same memory, which stays in the processor's first cache.
    alignas(std::max_align_t) std::array<char, 4 * kKiB> scratch;
    google::protobuf::Arena arena(scratch.data(), scratch.size());
    const NamespaceReplica::Guard guard(replica_);
    bool ran = false;
    const absl::Status status = database_.Read([&](kv::Transaction& txn) {
      ran = true;
      Shard shard(txn, group_, clock_.WallNanos());
      kv::Receipts receipts(txn, kReceipts);
      Effects effects;
      const Run run{group_, database_, guard, shard, receipts, effects};
      for (Task& task : tasks) {
        v1::Result& result = *rpc::NewMessage<v1::Result>(arena);
        runner_.Execute(run, task, result);
        if (task.need == Task::Need::kNothing) replier.Answer(task, result);
        arena.Reset();
      }
      return absl::OkStatus();
    });
    if (!ran) {
      for (const Task& task : tasks) replier.Answer(task, replication::FailureOf(status));
      return;
    }
  }
  Defer(tasks, events_seen);
}

size_t Executor::RunWrites(std::span<Task> tasks) {
  const uint64_t events_seen = waiting_.events();
  google::protobuf::Arena arena;
  std::vector<v1::Result*> results;
  Effects effects;
  uint64_t mutations = 0;
  const Instant start = clock_.Now();
  // The result of a change cannot be dropped, so few may be made before any reaches its stream.
  const size_t most_result_bytes =
      resources_.short_of_memory() ? kMessageTargetBytes : kMaxTransactionBytes;
  std::optional<BusyTimer> busy(std::in_place, *this, tasks, /*writes=*/true);
  absl::Status status = database_.Write([&](kv::Transaction& txn) {
    Shard shard(txn, group_, clock_.WallNanos(), connector_->scheduler().RandomId());
    kv::Receipts receipts(txn, kReceipts);
    std::optional<NamespaceReplica::Guard> guard;
    while (results.size() < tasks.size() && txn.bytes_written() < database_.budget() &&
           arena.SpaceAllocated() < most_result_bytes) {
      if (results.size() % kOpsPerGuard == 0) guard.emplace(replica_);
      const size_t written = txn.bytes_written();
      Task& task = tasks[results.size()];
      results.push_back(rpc::NewMessage<v1::Result>(arena));
      runner_.Execute({group_, database_, *guard, shard, receipts, effects}, task, *results.back());
      mutations += txn.bytes_written() > written ? 1 : 0;
    }
    guard.reset();
    shard.Flush();
    receipts.Trim(shard.now_ns());
    return absl::OkStatus();
  });
  if (status.ok() && effects.new_map) status = Adopt(*effects.new_map);
  busy.reset();

  Replier replier;
  if (!status.ok()) {
    for (const Task& task : tasks) replier.Answer(task, replication::FailureOf(status));
    return tasks.size();
  }
  if (mutations > 0) {
    parts_.counters->mutations += mutations;
    ++parts_.counters->commits;
    parts_.counters->commit_sizes.Observe(mutations);
    parts_.counters->commit_times.Observe(clock_.Now() - start);
    parts_.faults->Reach("mnode.committed");
  }
  tasks = tasks.first(results.size());
  for (size_t i = 0; i < tasks.size(); ++i) {
    if (tasks[i].need == Task::Need::kNothing) replier.Answer(tasks[i], *results[i]);
  }
  replier.Flush();
  if (effects.locks_released || effects.new_map) Submit(waiting_.WakeAll());
  Defer(tasks, events_seen);
  return tasks.size();
}

void Executor::Defer(std::span<Task> tasks, uint64_t events_seen) {
  std::vector<Task> fetch;
  std::vector<Task> forward;
  std::vector<Task> wait;
  std::vector<Task> late;
  std::vector<Task> behind;
  std::vector<Task> borrow;
  for (Task& task : tasks) {
    if (task.need == Task::Need::kNothing) continue;
    (task.deadline() < clock_.Now()        ? late
     : task.need == Task::Need::kDirectory ? fetch
     : task.need == Task::Need::kForward   ? forward
     : task.need == Task::Need::kCommit    ? behind
     : task.need == Task::Need::kLoan      ? borrow
                                           : wait)
        .push_back(std::move(task));
  }
  if (!late.empty()) Replier().Refuse(late, Error(ETIMEDOUT, "the MNode ran out of time"));
  if (!behind.empty()) Submit(std::move(behind));
  if (!fetch.empty()) fetcher_.Fetch(std::move(fetch));
  if (!borrow.empty())
    FetchLoans(std::move(borrow), *view(),
               [this](std::vector<Task> lent) { Submit(std::move(lent)); });
  if (!forward.empty()) {
    parts_.counters->forwarded += forward.size();
    Forward(std::move(forward), *view());
  }
  if (!wait.empty()) Submit(waiting_.Park(std::move(wait), events_seen));
}

}  // namespace kestrelfs::server
