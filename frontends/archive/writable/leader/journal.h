// clang-format off
// Invariants:
//  - A pack is stored before the record that names it.
//  - A record that may have been stored is sent again with the same bytes, until that is known.
//  - The lease runs from when the last stored record was sent. Others count from when they see it.
//  - An idle writer renews nothing. Its next call first stores a record, and so learns of a fence.
// clang-format on
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_JOURNAL_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_JOURNAL_H_

#include <atomic>
#include <deque>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "common/base/mutex.h"
#include "common/threads/cond_var.h"
#include "common/threads/scheduler.h"
#include "frontends/archive/tables/logs.h"
#include "frontends/archive/writable/calls.h"

namespace kestrelfs::archive::live {

// One writer's log, with the running transaction and the pack of small writes that goes with it. A
// thread of its own commits. Once it is fenced off, it stays so. The store must outlive it.
// Thread-safe.
class Journal {
 public:
  // Chooses a new writer's id, and stores its first record.
  static absl::StatusOr<std::unique_ptr<Journal>> Start(s3::ObjectStore& store, Contact contact);
  // What is not committed is lost.
  ~Journal();

  uint32_t writer() const { return writer_; }

  // Whether the lease is good and there is room, so that a call may go ahead at once.
  bool IsReady();
  // Waits for both. These two give kFenced, or at the deadline ETIMEDOUT.
  absl::Status AwaitReady(Instant deadline);
  // Gives the last sequence that is committed.
  absl::StatusOr<uint64_t> Commit(uint64_t sequence, Instant deadline);
  // Until then no other writer takes over by force.
  Instant lease_end();

  Piece AddBytes(std::string_view bytes);
  // Gives its sequence. The objects may be deleted once it is committed.
  uint64_t Append(Change change, std::vector<Pack> freed);
  uint64_t sequence();
  // As RangeCache::Read. Returns false if the piece is in no pack that waits here.
  bool ReadUnstored(const Piece& piece, uint64_t offset, std::span<char> buffer);

  // Whether the log is long enough to call for a checkpoint.
  bool IsLong();
  // Begin, save every changed table, and End with what Begin gave: the log then starts there.
  uint64_t BeginCheckpoint();
  void EndCheckpoint(uint64_t first);
  // Deletes the records and the objects that are no longer needed. One thread at a time may call
  // it.
  void DeleteUnused();
  // For when every table is saved, and no call is running.
  absl::Status Close();

 private:
  // A transaction, and what must be stored before it or may be deleted after it.
  struct Batch {
    LogRecord record;
    size_t record_bytes = 0;
    Pack pack;
    std::string bytes;
    std::vector<Pack> freed;
  };

  Journal(s3::ObjectStore& store, uint32_t writer, Contact contact);

  void Run();
  Instant NextCommit() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Stores the batch as the given record, and gives when that write began.
  absl::StatusOr<Instant> Store(const Batch& batch, uint64_t number);
  absl::Status Persist(absl::FunctionRef<absl::Status()> write);
  absl::Status Await(Instant deadline) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Stop();
  size_t running_bytes() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    return running_->record_bytes + running_->bytes.size();
  }

  s3::ObjectStore& store_;
  const uint32_t writer_;
  const Contact contact_;
  const Duration lease_;
  uint64_t oldest_record_ = 1;  // For DeleteUnused.

  Mutex mutex_;
  CondVar due_{SystemScheduler()};
  CondVar stored_{SystemScheduler()};
  std::unique_ptr<Batch> running_ ABSL_GUARDED_BY(mutex_) = std::make_unique<Batch>();
  std::shared_ptr<const Batch> committing_ ABSL_GUARDED_BY(mutex_);
  Instant running_since_ ABSL_GUARDED_BY(mutex_);
  uint64_t sequence_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t committed_ ABSL_GUARDED_BY(mutex_) = 0;
  // Of records: the last that is stored, the last that is begun, and the last that a call awaits.
  uint64_t number_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t begun_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t wanted_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t first_ ABSL_GUARDED_BY(mutex_) = 1;
  uint64_t stored_first_ ABSL_GUARDED_BY(mutex_) = 1;
  size_t log_bytes_ ABSL_GUARDED_BY(mutex_) = 0;
  std::vector<Pack> freed_ ABSL_GUARDED_BY(mutex_);
  Instant lease_end_ ABSL_GUARDED_BY(mutex_);
  bool used_ ABSL_GUARDED_BY(mutex_) = false;  // Since the last record began.
  bool fenced_ ABSL_GUARDED_BY(mutex_) = false;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  absl::Status trouble_ ABSL_GUARDED_BY(mutex_);  // Why a commit is being tried again.
  std::thread committer_;
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_LEADER_JOURNAL_H_
