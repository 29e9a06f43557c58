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

Journal::Journal(kv::Database& database, Scheduler& scheduler)
    : database_(database),
      scheduler_(scheduler),
      jobs_(scheduler, 2 * kMaxCoordinatorWorkers, kMaxCoordinatorWorkers,
            [this](std::vector<Job>& jobs) { Commit(jobs); }) {}

kv::Database::Options Journal::DatabaseAt(kv::Home home) {
  return {std::move(home), "coordinator", 0, {"decisions", "receipts"}};
}

absl::StatusOr<std::unique_ptr<Journal>> Journal::Open(kv::Database& database,
                                                       Scheduler& scheduler) {
  std::unique_ptr<Journal> journal(new Journal(database, scheduler));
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
  const MutexLock lock(mutex_);
  next_ = epoch_ << kCounterBits;

  absl::Status status;
  txn.Scan(kDecisions, "", [&](std::string_view key, std::string_view value) {
    const uint64_t transaction = Decoder(key).U64();
    status = kv::ParseRecord(key, value, unfinished_[transaction]);
    return status.ok();
  });
  for (const auto& [transaction, decision] : unfinished_) active_.insert(transaction);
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

absl::Status Journal::StoreMap(const v1::ClusterMap& map) { return StoreRecord(kMapKey, map); }

absl::Status Journal::LoadRecord(std::string_view key, kv::Message& record) {
  return database_.Read(
      [&](kv::Transaction& txn) { return kv::GetRecord(txn, kv::kMeta, key, record).status(); });
}

absl::Status Journal::StoreRecord(std::string_view key, const kv::Message& record) {
  return Write([&](kv::Transaction& txn, kv::Receipts&) {
    kv::PutRecord(txn, kv::kMeta, key, record);
    return absl::OkStatus();
  });
}

uint64_t Journal::Begin() {
  const MutexLock lock(mutex_);
  active_.insert(next_);
  return next_++;
}

void Journal::End(uint64_t transaction, bool decided) {
  const MutexLock lock(mutex_);
  active_.erase(transaction);
  if (decided) finished_.push_back(transaction);
}

v1::FenceOp Journal::ActiveTransactions() {
  const MutexLock lock(mutex_);
  v1::FenceOp alive;
  alive.set_next(next_);
  alive.mutable_active()->Add(active_.begin(), active_.end());
  return alive;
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
    return receipts.Expire(scheduler_.WallNanos(), receipt_cursor_);
  });
}

absl::Status Journal::Write(Body body) {
  absl::Status outcome;
  Semaphore done(scheduler_);
  // Each writer waits here, and the queue has room for all of them.
  Require(jobs_.Push({&body, &outcome, &done}), "the journal's queue is full");
  done.Acquire();
  return outcome;
}

void Journal::Commit(std::vector<Job>& jobs) {
  MutexLock lock(mutex_);
  // Should this commit fail, these stay on disk. Replaying a finished decision changes nothing.
  const std::vector<uint64_t> finished = std::exchange(finished_, {});
  lock.Unlock();
  std::vector<absl::Status> outcomes;
  const absl::Status status = database_.Write([&](kv::Transaction& txn) {
    kv::Receipts receipts(txn, kReceipts);
    for (const uint64_t transaction : finished) txn.Delete(kDecisions, EncodeU64(transaction));
    for (const Job& job : jobs)
      outcomes.push_back(txn.Atomically([&] { return (*job.body)(txn, receipts); }));
    receipts.Trim(scheduler_.WallNanos());
    return absl::OkStatus();
  });
  for (size_t i = 0; i < jobs.size(); ++i) {
    *jobs[i].outcome = status.ok() ? outcomes[i] : status;
    jobs[i].done->Release();
  }
}

}  // namespace kestrelfs::coord
