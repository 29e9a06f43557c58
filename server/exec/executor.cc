#include "server/exec/executor.h"

#include <algorithm>
#include <array>

#include "common/base/limits.h"
#include "common/replication/member.h"
#include "common/rules/records.h"
#include "common/rules/screen.h"
#include "server/exec/forwarder.h"
#include "server/exec/op_runner.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"

namespace kestrelfs::server {

namespace {

constexpr std::chrono::milliseconds kExecutorTick{200};

class BusyTimer {
 public:
  BusyTimer(NodeState& node, std::span<const Task> tasks, bool writes)
      : node_(node), writes_(writes) {
    const v1::Op& first = *tasks.front().op;
    if (SpecOf(first).kind == OpSpec::Class::kFile && !first.list().survey()) ops_ = tasks.size();
  }
  ~BusyTimer() {
    const Duration spent = Now() - start_;
    node_.busy_ns += spent.count();
    if (ops_ > 0) node_.collector.CountRun(writes_, ops_, spent);
  }

 private:
  NodeState& node_;
  const bool writes_;
  size_t ops_ = 0;  // Unless the run is not for users.
  const Instant start_ = Now();
};

}  // namespace

Executor::Executor(NodeState& node, size_t replica_bytes, size_t max_merged_mutations,
                   int busy_percent)
    : node_(node),
      replica_(loop_, node.resources.authority.credentials(), replica_bytes, node.directory_fetches,
               [this](std::vector<Task> tasks) { Submit(std::move(tasks)); }),
      mutations_(kMaxQueuedMutations, max_merged_mutations, [this](std::vector<Task>& batch) {
        for (std::span<Task> rest = batch; !rest.empty();) rest = rest.subspan(RunWrites(rest));
      }) {
  loop_.Every(kExecutorTick, [this, busy_percent, before = int64_t{0}]() mutable {
    waiting_.Expire();
    node_.collector.Tick(kExecutorTick);
    node_.tracer.Expire();
    const int64_t now = node_.busy_ns;
    const int64_t spent = now - std::exchange(before, now);
    busy_ = node_.database.replicator() != nullptr &&
            spent * 100 >= Duration(kExecutorTick).count() * busy_percent;
  });
}

Executor::~Executor() {
  loop_.Stop();
  mutations_.Stop();
}

absl::Status Executor::Adopt(const v1::ClusterMap& map) {
  KFS_RETURN_IF_ERROR(
      replica_.Adopt(map, /*afresh=*/view() != nullptr && !view()->Serves(node_.group)));
  node_.resources.authority.Adopt(map.revoked());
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
      node_.invalidated.Add(key);
    }
    counted += SpecOf(*op).kind == OpSpec::Class::kHousekeeping ? 0 : 1;
    tasks.push_back({.incoming = incoming, .op = op});
  }
  node_.ops += counted;
  node_.messages += counted > 0 ? 1 : 0;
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
    const BusyTimer busy(node_, tasks, /*writes=*/false);
    // Each result is built in the same memory, which stays in the processor's first cache.
    alignas(std::max_align_t) std::array<char, 4 * kKiB> scratch;
    google::protobuf::Arena arena(scratch.data(), scratch.size());
    const NamespaceReplica::Guard guard(replica_);
    bool ran = false;
    const absl::Status status = node_.database.Read([&](kv::Transaction& txn) {
      ran = true;
      Shard shard(txn, node_.group);
      kv::Receipts receipts(txn, kReceipts);
      Effects effects;
      const Run run{node_, guard, shard, receipts, effects};
      for (Task& task : tasks) {
        v1::Result& result = *google::protobuf::Arena::CreateMessage<v1::Result>(&arena);
        Execute(run, task, result);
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
  const Instant start = Now();
  // The result of a change cannot be dropped, so few may be made before any reaches its stream.
  const size_t most_result_bytes =
      node_.resources.short_of_memory() ? kMessageTargetBytes : kMaxTransactionBytes;
  std::optional<BusyTimer> busy(std::in_place, node_, tasks, /*writes=*/true);
  absl::Status status = node_.database.Write([&](kv::Transaction& txn) {
    Shard shard(txn, node_.group);
    kv::Receipts receipts(txn, kReceipts);
    std::optional<NamespaceReplica::Guard> guard;
    while (results.size() < tasks.size() && txn.bytes_written() < node_.database.budget() &&
           arena.SpaceAllocated() < most_result_bytes) {
      if (results.size() % kOpsPerGuard == 0) guard.emplace(replica_);
      const size_t written = txn.bytes_written();
      Task& task = tasks[results.size()];
      results.push_back(google::protobuf::Arena::CreateMessage<v1::Result>(&arena));
      Execute({node_, *guard, shard, receipts, effects}, task, *results.back());
      mutations += txn.bytes_written() > written ? 1 : 0;
    }
    guard.reset();
    shard.Flush();
    receipts.Trim();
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
    node_.mutations += mutations;
    ++node_.commits;
    node_.commit_sizes.Observe(mutations);
    node_.commit_times.Observe(Now() - start);
    node_.faults.Reach("mnode.committed");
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
  for (Task& task : tasks) {
    if (task.need == Task::Need::kNothing) continue;
    (task.deadline() < Now()               ? late
     : task.need == Task::Need::kDirectory ? fetch
     : task.need == Task::Need::kForward   ? forward
     : task.need == Task::Need::kCommit    ? behind
                                           : wait)
        .push_back(std::move(task));
  }
  if (!late.empty()) Replier().Refuse(late, Error(ETIMEDOUT, "the MNode ran out of time"));
  if (!behind.empty()) Submit(std::move(behind));
  if (!fetch.empty()) replica_.Fetch(std::move(fetch));
  if (!forward.empty()) {
    node_.forwarded += forward.size();
    Forward(std::move(forward), *view());
  }
  if (!wait.empty()) Submit(waiting_.Park(std::move(wait), events_seen));
}

}  // namespace kestrelfs::server
