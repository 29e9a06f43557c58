#include "server/exec/follower_reads.h"

#include <algorithm>
#include <deque>
#include <iterator>

#include "common/kv/record.h"
#include "common/replication/history.h"
#include "common/rpc/messages.h"
#include "common/rules/records.h"
#include "server/exec/replier.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

constexpr std::chrono::seconds kPrimaryPatience{1};
constexpr int kMostReadRuns = 3;

void SendToPrimary(const std::vector<Task>& tasks) {
  const v1::Result advice =
      rpc::Failure(Error(EREMOTE, "only the primary can answer just now"), v1::Result::ASK_PRIMARY);
  Replier replier;
  for (const Task& task : tasks) replier.Answer(task, advice);
}

}  // namespace

// Reads that wait for the primary's word. The stream owns it once the question has left.
class FollowerReads::Batch final : public rpc::ResultSink {
 public:
  Batch(FollowerReads& owner, std::vector<Task> given) : tasks(std::move(given)), owner_(owner) {}

  void Deliver(size_t, rpc::ResultPtr result) override { owner_.Conclude(*this, *result); }

  std::vector<Task> tasks;  // After the run, those that have results.
  google::protobuf::Arena arena;
  std::vector<v1::Result*> results;
  std::vector<Task> lacking;  // A directory.
  std::vector<Task> refused;
  uint64_t map_version = 0;

 private:
  FollowerReads& owner_;
};

FollowerReads::FollowerReads(security::Authority& authority, uint32_t group, kv::Database& database,
                             std::unique_ptr<rpc::Connector> connector, uint64_t member,
                             size_t replica_bytes)
    : member_(member),
      group_(group),
      authority_(authority),
      database_(database),
      connector_(std::move(connector)),
      clock_(connector_->scheduler()),
      runner_(authority, clock_, /*parts=*/{}),
      replica_(*connector_, authority.credentials(), replica_bytes),
      fetcher_(replica_, clock_, fetches_,
               [this](std::vector<Task> tasks) { Submit(std::move(tasks)); }) {
  map_watcher_.emplace(connector_->scheduler(), std::chrono::milliseconds(100),
                       [this](const StopSignal&) { LoadMap(); });
}

FollowerReads::~FollowerReads() {
  map_watcher_.reset();
  connector_->Stop();
}

void FollowerReads::LoadMap() {
  v1::ClusterMap map;
  const absl::Status status = database_.ReadLocally([&](kv::Transaction& txn) {
    const std::optional<std::string_view> stored = txn.Get(kv::kMeta, kMapKey);
    if (!stored || *stored == stored_map_) return absl::OkStatus();
    stored_map_ = *stored;
    return kv::ParseRecord(kMapKey, *stored, map);
  });
  if (!status.ok() || map.version() == 0 || map.has_migration()) return;
  // No invalidation reaches a group that has left, and it may have been away between two maps.
  const rpc::ViewPtr before = replica_.view();
  const bool afresh =
      before != nullptr && before->map().placement_version() != map.placement_version();
  if (afresh) replica_.InvalidateAll();
  if (replica_.Adopt(map).ok()) authority_.Adopt(map.revoked());
}

void FollowerReads::Handle(const std::shared_ptr<const rpc::Incoming>& incoming) {
  std::vector<Task> tasks;
  tasks.reserve(incoming->ops.size());
  for (const v1::Op* op : incoming->ops) tasks.push_back({.incoming = incoming, .op = op});
  Submit(std::move(tasks));
}

absl::Status FollowerReads::RunBatch(Batch& batch, v1::PositionOp& question, rpc::ViewPtr& view) {
  {
    const MutexLock lock(mutex_);
    question.set_log(log_);
    question.set_invalidations(invalidations_);
  }
  const NamespaceReplica::Guard guard(replica_);
  view = replica_.view();
  if (view == nullptr || !view->Serves(group_)) return Error(EBUSY);
  batch.map_version = view->map().version();
  return database_.ReadLocally([&](kv::Transaction& txn) {
    if (txn.Get(kv::kMeta, replication::kTornKey)) return Error(EBUSY);
    KFS_ASSIGN_OR_RETURN(const v1::Position position, replication::ReadPosition(txn));
    question.set_index(position.index());
    question.set_stamp(position.stamp());
    Shard shard(txn, group_, clock_.WallNanos());
    kv::Receipts receipts(txn, kReceipts);
    Effects effects;
    // One that needs a page from the disk goes to the back, so that the others ask for theirs.
    std::deque<Task> rest;
    std::ranges::move(std::exchange(batch.tasks, {}), std::back_inserter(rest));
    for (; !rest.empty(); rest.pop_front()) {
      Task& task = rest.front();
      if (batch.arena.SpaceAllocated() > kMaxStreamReplyBytes) {
        batch.refused.push_back(std::move(task));
        continue;
      }
      v1::Result* const result = rpc::NewMessage<v1::Result>(batch.arena);
      runner_.Execute({group_, database_, guard, shard, receipts, effects}, task, *result);
      if (task.need == Task::Need::kPage) {
        rest.push_back(std::move(task));
        continue;
      }
      // Its own disk's trouble is no answer.
      const bool done = task.need == Task::Need::kNothing && result->error() != EIO;
      const bool lacks = task.need == Task::Need::kDirectory && clock_.Now() < task.deadline();
      if (done) batch.results.push_back(result);
      (done ? batch.tasks : lacks ? batch.lacking : batch.refused).push_back(std::move(task));
    }
    return absl::OkStatus();
  });
}

void FollowerReads::Submit(std::vector<Task> tasks) {
  const auto batch = std::make_shared<Batch>(*this, std::move(tasks));
  v1::Op op;
  rpc::ViewPtr view;
  const absl::Status status = RunBatch(*batch, *op.mutable_position(), view);
  SendToPrimary(std::exchange(batch->refused, {}));
  if (!batch->lacking.empty()) fetcher_.Fetch(std::move(batch->lacking));
  if (!status.ok() || batch->tasks.empty()) return SendToPrimary(batch->tasks);
  op.mutable_position()->set_member(member_);
  op.mutable_position()->set_reads(batch->tasks.size());
  const rpc::IndexedOp only{0, &op};
  view->mnode(group_).Send({&only, 1}, batch, clock_.Now() + kPrimaryPatience);
}

void FollowerReads::Conclude(Batch& batch, const v1::Result& answer) {
  if (answer.error() != 0) return SendToPrimary(batch.tasks);
  const v1::CommitPosition& position = answer.position();
  const bool news = position.all_invalidated() || !position.invalidated().empty();
  if (news) {
    if (position.all_invalidated()) replica_.InvalidateAll();
    for (const v1::Key& key : position.invalidated()) replica_.Invalidate(rules::ViewOf(key));
    const MutexLock lock(mutex_);
    log_ = position.log();
    invalidations_ = position.invalidations();
  }
  // The newer map may have revoked the caller's token.
  if (position.map_version() != batch.map_version) return SendToPrimary(batch.tasks);
  if (position.confirmed() && !news) {
    Replier replier;
    for (size_t i = 0; i < batch.tasks.size(); ++i)
      replier.PassOn(batch.tasks[i], *batch.results[i]);
    return;
  }
  std::vector<Task> again;
  for (Task& task : batch.tasks) {
    task.findings.clear();
    (++task.runs < kMostReadRuns ? again : batch.refused).push_back(std::move(task));
  }
  SendToPrimary(batch.refused);
  if (!again.empty()) Submit(std::move(again));
}

}  // namespace kestrelfs::server
