#include "server/exec/executor.h"

#include <algorithm>
#include <array>
#include <map>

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

Executor::BusyTimer::BusyTimer(const Executor& executor, std::span<const Task> tasks, bool writes)
    : executor_(executor), writes_(writes) {
  if (tasks.empty()) return;
  const v1::Op& first = *tasks.front().op;
  if (SpecOf(first).kind == OpSpec::Class::kFile && !first.list().survey()) ops_ = tasks.size();
}

Executor::BusyTimer::~BusyTimer() {
  const Duration spent = executor_.clock_.Now() - start_;
  executor_.parts_.counters->busy_ns += spent.count();
  if (ops_ > 0) executor_.parts_.collector->CountRun(writes_, ops_, spent);
}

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
      replica_(*connector_, resources.authority.credentials(), options.replica_bytes,
               options.prefix_cache),
      fetcher_(replica_, clock_, parts.counters->directory_fetches,
               [this](std::vector<Task> tasks) { Submit(std::move(tasks)); }),
      handovers_(
          clock_, group_, database, *parts.silent, [this] { return view(); },
          [this] {
            if (!waiting_.empty()) EndHandovers();
          }),
      cold_reads_(connector_->scheduler(), kMaxColdReads, kMaxOpsPerMessage,
                  [this](std::vector<Task>& batch) { RunAllReads(batch); }),
      mutations_(connector_->scheduler(), kMaxQueuedMutations, options.max_merged_mutations,
                 [this](std::vector<Task>& batch) { RunWrites(batch); }) {
  connector_->Every(kExecutorTick, [this, percent = options.busy_percent] { Tick(percent); });
}

Executor::~Executor() {
  connector_->Stop();
  cold_reads_.Stop();
  mutations_.Stop();
}

void Executor::Tick(int busy_percent) {
  waiting_.Expire(clock_.Now());
  if (parts_.snapshots->ThawIfOverdue()) Submit(waiting_.WakeAll());
  EndHandovers();
  handovers_.CancelStranded();
  parts_.collector->Tick(kExecutorTick);
  parts_.tracer->Expire();
  const int64_t total = parts_.counters->busy_ns;
  const int64_t spent = total - std::exchange(busy_ns_at_tick_, total);
  busy_ = database_.replicator() != nullptr &&
          spent * 100 >= Duration(kExecutorTick).count() * busy_percent;
}

void Executor::EndHandovers() {
  if (handovers_.has_outcomes()) mutations_.Push(Task());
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
  const auto first_write = std::stable_partition(tasks.begin(), tasks.end(), [&](const Task& task) {
    // A file that has just been handed over would otherwise count twice.
    const bool counts = task.op->has_stats() || task.op->has_share();
    return !SpecOf(*task.op).writes && !task.after_commit && !(counts && handovers_.has_outcomes());
  });
  std::vector<Task> writes(std::make_move_iterator(first_write),
                           std::make_move_iterator(tasks.end()));
  tasks.erase(first_write, tasks.end());
  if (!writes.empty() && !mutations_.Push(writes)) {
    Replier().Refuse(writes, Error(EBUSY, "too many changes are queued"));
  }
  RunAllReads(tasks);
}

void Executor::RunAllReads(std::span<Task> tasks) {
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

void Executor::Defer(std::span<Task> tasks, uint64_t events_seen) {
  using enum Task::Need;
  std::map<Task::Need, std::vector<Task>> needs;
  std::vector<Task> late;
  for (Task& task : tasks) {
    if (task.need == kNothing) continue;
    (task.need != kHandover && task.deadline() < clock_.Now() ? late : needs[task.need])
        .push_back(std::move(task));
  }
  if (!late.empty()) Replier().Refuse(late, Error(ETIMEDOUT, "the MNode ran out of time"));
  for (auto& [need, share] : needs) {
    if (need == kCommit) {
      Submit(std::move(share));
    } else if (need == kDirectory) {
      fetcher_.Fetch(std::move(share));
    } else if (need == kHandover) {
      handovers_.Send(std::move(share));
    } else if (need == kWait) {
      Park(std::move(share), events_seen);
    } else if (need == kLoan) {
      FetchLoans(std::move(share), *view(),
                 [this](std::vector<Task> lent) { Submit(std::move(lent)); });
    } else if (need == kForward) {
      parts_.counters->forwarded += share.size();
      Forward(std::move(share), *view());
    } else if (!cold_reads_.Push(share)) {
      Replier().Refuse(share, Error(EBUSY, "too many reads wait for the disk"));
    }
  }
}

void Executor::Park(std::vector<Task> tasks, uint64_t events_seen) {
  for (const Task& task : tasks) {
    if (task.op->has_invalidate() && !task.wanted_key.empty()) handovers_.CancelAt(task.wanted_key);
  }
  Submit(waiting_.Park(std::move(tasks), events_seen));
  EndHandovers();
}

}  // namespace kestrelfs::server
