#include "coord/state/journal.h"

#include <utility>

#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "common/kv/record.h"

namespace kestrelfs::coord {

namespace {

constexpr kv::Table kDecisions{1};
constexpr kv::Table kReceipts{2};
constexpr std::string_view kMapKey = "map";
constexpr std::string_view kEpochKey = "epoch";

// A transaction's number is the count of starts, and then a counter of this many bits.
constexpr int kCounterBits = 42;

}  // namespace

Journal::Journal(kv::Database& database)
    : database_(database),
      jobs_(2 * kMaxCoordinatorWorkers, kMaxCoordinatorWorkers,
            [this](std::vector<Job>& jobs) { Commit(jobs); }) {}

kv::Database::Options Journal::DatabaseAt(kv::Home home) {
  return {std::move(home), "coordinator", 0, {"decisions", "receipts"}};
}

absl::StatusOr<std::unique_ptr<Journal>> Journal::Open(kv::Database& database) {
  std::unique_ptr<Journal> journal(new Journal(database));
  KFS_RETURN_IF_ERROR(
      journal->database_.Write([&](kv::Transaction& txn) { return journal->Recover(txn); }));
  return journal;
}

absl::Status Journal::Recover(kv::Transaction& txn) {
  v1::Counter epoch;
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kv::kMeta, kEpochKey, epoch).status());
  epoch.set_value(epoch.value() + 1);
  kv::PutRecord(txn, kv::kMeta, kEpochKey, epoch);
  epoch_ = epoch.value();
  next_ = epoch_ << kCounterBits;

  absl::Status status;
  txn.Scan(kDecisions, "", [&](std::string_view key, std::string_view value) {
    const uint64_t transaction = Decoder(key).U64();
    active_.insert(transaction);
    status = kv::ParseRecord(key, value, unfinished_[transaction]);
    return status.ok();
  });
  return Annotate(status, "the coordinator's decisions");
}

absl::Status Journal::CheckServing() {
  return database_.Read([](kv::Transaction&) { return absl::OkStatus(); });
}

absl::Status Journal::LoadMap(kv::Transaction& txn, v1::ClusterMap& map) {
  return kv::GetRecord(txn, kv::kMeta, kMapKey, map).status();
}

absl::StatusOr<v1::ClusterMap> Journal::LoadMap() {
  v1::ClusterMap map;
  KFS_RETURN_IF_ERROR(database_.Read([&](kv::Transaction& txn) { return LoadMap(txn, map); }));
  return map;
}

absl::Status Journal::StoreMap(const v1::ClusterMap& map) {
  return Write([&](kv::Transaction& txn, kv::Receipts&) {
    kv::PutRecord(txn, kv::kMeta, kMapKey, map);
    return absl::OkStatus();
  });
}

uint64_t Journal::Begin() {
  const std::lock_guard lock(mutex_);
  active_.insert(next_);
  return next_++;
}

void Journal::End(uint64_t transaction, bool decided) {
  const std::lock_guard lock(mutex_);
  active_.erase(transaction);
  if (decided) finished_.push_back(transaction);
}

v1::FenceOp Journal::Fence() {
  const std::lock_guard lock(mutex_);
  v1::FenceOp fence;
  fence.set_next(next_);
  fence.mutable_active()->Add(active_.begin(), active_.end());
  return fence;
}

absl::StatusOr<bool> Journal::Decide(uint64_t transaction, const v1::Decision& decision,
                                     const v1::Op& op, v1::Result& result) {
  bool answered = false;
  KFS_RETURN_IF_ERROR(Write([&](kv::Transaction& txn, kv::Receipts& receipts) {
    if (op.has_id()) {
      KFS_ASSIGN_OR_RETURN(answered, receipts.Replay(op.id(), result));
      if (answered) return absl::OkStatus();
      receipts.Store(op.id(), result);
    }
    kv::PutRecord(txn, kDecisions, EncodeU64(transaction), decision);
    return absl::OkStatus();
  }));
  return !answered;
}

absl::StatusOr<bool> Journal::Replay(const v1::RequestId& id, v1::Result& result) {
  bool answered = false;
  KFS_RETURN_IF_ERROR(database_.Read([&](kv::Transaction& txn) {
    KFS_ASSIGN_OR_RETURN(answered, kv::Receipts(txn, kReceipts).Replay(id, result));
    return absl::OkStatus();
  }));
  return answered;
}

absl::Status Journal::Recall(const v1::RequestId& id, v1::Result& result) {
  return Write(
      [&](kv::Transaction&, kv::Receipts& receipts) { return receipts.Recall(id, result); });
}

absl::Status Journal::Tidy() {
  return Write([&](kv::Transaction&, kv::Receipts& receipts) {
    return receipts.Expire(WallNanos(), receipt_cursor_);
  });
}

absl::Status Journal::Write(Body body) {
  Job job{&body, {}};
  std::future<absl::Status> outcome = job.outcome.get_future();
  // Each writer waits here, and the queue has room for all of them.
  Require(jobs_.Push(std::move(job)), "the journal's queue is full");
  return outcome.get();
}

void Journal::Commit(std::vector<Job>& jobs) {
  std::unique_lock lock(mutex_);
  // Should this commit fail, these stay on disk. Replaying a finished decision changes nothing.
  const std::vector<uint64_t> finished = std::exchange(finished_, {});
  lock.unlock();
  std::vector<absl::Status> outcomes;
  const absl::Status status = database_.Write([&](kv::Transaction& txn) {
    kv::Receipts receipts(txn, kReceipts);
    for (const uint64_t transaction : finished) txn.Delete(kDecisions, EncodeU64(transaction));
    for (const Job& job : jobs)
      outcomes.push_back(txn.Atomically([&] { return (*job.body)(txn, receipts); }));
    receipts.Trim();
    return absl::OkStatus();
  });
  for (size_t i = 0; i < jobs.size(); ++i)
    jobs[i].outcome.set_value(status.ok() ? outcomes[i] : status);
}

}  // namespace kestrelfs::coord
