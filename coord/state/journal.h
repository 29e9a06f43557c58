// The coordinator's durable state.
//
// clang-format off
// Invariants:
//  - A transaction has committed if and only if its decision was stored here.
//  - It is active from Begin until it has aborted or every MNode has applied it.
//  - A restart does not end a transaction that has committed.
//  - Transaction numbers only grow.
// clang-format on
#ifndef KESTRELFS_COORD_STATE_JOURNAL_H_
#define KESTRELFS_COORD_STATE_JOURNAL_H_

#include <cstdint>
#include <map>
#include <memory>
#include <set>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/mutex.h"
#include "common/kv/database.h"
#include "common/kv/receipts.h"
#include "common/kv/record.h"
#include "common/threads/merge_queue.h"
#include "common/threads/semaphore.h"
#include "proto/disk.pb.h"

namespace kestrelfs::coord {

// The CoordinatorService owns it. Thread-safe. A write waits for the journal's own thread, where
// concurrent ones share a commit.
class Journal {
 public:
  static kv::Database::Options DatabaseAt(kv::Home home);
  static absl::StatusOr<std::unique_ptr<Journal>> Open(kv::Database& database,
                                                       Scheduler& scheduler);

  // A map of version 0 if none is stored.
  static absl::Status LoadMap(kv::Transaction& txn, v1::ClusterMap& map);
  absl::StatusOr<v1::ClusterMap> LoadMap();
  absl::Status StoreMap(const v1::ClusterMap& map);

  // For what only coordinators need, and the map therefore lacks. If none is stored, `record` is
  // left alone.
  absl::Status LoadRecord(std::string_view key, kv::Message& record);
  absl::Status StoreRecord(std::string_view key, const kv::Message& record);

  // The decisions that were found at the start.
  const std::map<uint64_t, v1::Decision>& unfinished() const { return unfinished_; }

  // The count of starts.
  uint64_t epoch() const { return epoch_; }

  DiskRoom Room() const { return database_.Room(); }

  // Fails if another coordinator may have taken over.
  absl::Status CheckServing();

  // Gives a new transaction's number.
  uint64_t Begin();
  void End(uint64_t transaction, bool decided);
  // What tells an MNode whose locks it may release.
  v1::FenceOp ActiveTransactions();

  // Stores the decision with the op's receipt, and returns true. If the op already has an answer,
  // puts that in `result` and returns false.
  absl::StatusOr<bool> Decide(uint64_t transaction, const v1::Decision& decision, const v1::Op& op,
                              v1::Result& result);

  // As in kv::Receipts.
  absl::StatusOr<bool> Replay(const v1::RequestId& id, v1::Result& result);
  absl::Status Recall(const v1::RequestId& id, v1::Result& result);

  // Drops finished decisions and old receipts.
  absl::Status Tidy();

 private:
  using Body = absl::FunctionRef<absl::Status(kv::Transaction&, kv::Receipts&)>;

  // All of it is on the stack of the thread that waits for it.
  struct Job {
    const Body* body;
    absl::Status* outcome;
    Semaphore* done;
  };

  Journal(kv::Database& database, Scheduler& scheduler);

  absl::Status Recover(kv::Transaction& txn);
  absl::Status Write(Body body);
  void Commit(std::vector<Job>& jobs);

  kv::Database& database_;
  Scheduler& scheduler_;
  uint64_t epoch_ = 0;
  std::map<uint64_t, v1::Decision> unfinished_;
  uint64_t receipt_cursor_ = 0;  // Of the journal's thread.

  Mutex mutex_;
  uint64_t next_ ABSL_GUARDED_BY(mutex_) = 0;
  std::set<uint64_t> active_ ABSL_GUARDED_BY(mutex_);
  std::vector<uint64_t> finished_ ABSL_GUARDED_BY(mutex_);

  MergeQueue<Job> jobs_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_STATE_JOURNAL_H_
