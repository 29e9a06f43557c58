#ifndef KESTRELFS_COMMON_KV_LMDB_DATABASE_H_
#define KESTRELFS_COMMON_KV_LMDB_DATABASE_H_

#include <atomic>
#include <future>
#include <initializer_list>
#include <memory>
#include <optional>
#include <vector>

#include "common/base/log.h"
#include "common/base/time.h"
#include "common/kv/ballast.h"
#include "common/kv/commit_log.h"
#include "common/kv/database.h"
#include "common/kv/prefetcher.h"
#include "common/threads/periodic.h"

namespace kestrelfs::kv {

// An LMDB environment, and a log of the commits since its last checkpoint. LMDB's own commits are
// always synced, so a crash leaves it whole, and the log then has the rest. Threads of its own
// make the checkpoints, unless the disk is nearly full, and give the space of deleted records back.
class LmdbDatabase final : public Database {
 public:
  explicit LmdbDatabase(Options options) : Database(std::move(options)) {}
  ~LmdbDatabase() override;

  // Call one of these two, once.
  absl::Status Start();
  absl::Status ReadIdentity(v1::Identity& identity);

  absl::StatusOr<std::shared_ptr<Snapshot>> TakeSnapshot() override;
  absl::Status Wipe() override;
  uint64_t FileBytes() const override;
  DiskRoom Room() const override;

 private:
  absl::Status View(absl::FunctionRef<absl::Status(MDB_txn*)> body) override;
  DiskRoom PrepareWrite() override ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  void NoteIdle() override ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  absl::StatusOr<bool> Log(const Changes& staged, bool bulk, bool& checkpointed) override
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  absl::Status Checkpoint(const Changes& staged) override
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);

  absl::Status OpenEnvironment() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  absl::Status OpenTables();
  absl::Status CheckIdentity(Transaction& txn);
  uint32_t AgreedFormat() const;
  void PutIdentity(Transaction& txn, uint32_t format) const;
  absl::Status RaiseFormat() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // Whether the first release could not replay them from the log.
  bool IsPastFormat(const Changes& staged) const;
  absl::Status Recover() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  absl::Status GrowMap() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  absl::StatusOr<bool> Append(const Changes& staged) ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  absl::Status TryCheckpoint(const Changes& staged) ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // Stores the layers, the oldest first, in one LMDB commit. It needs no lock.
  absl::Status Store(std::initializer_list<const Changes*> layers, uint64_t epoch) const;
  // Starts a checkpoint in the background, once the last has ended. Returns false if only one in
  // the foreground will do.
  bool BeginCheckpoint() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // Takes note of its end, if that has come or it may `wait`. After a failure the changes stay
  // frozen, for one in the foreground.
  void EndCheckpoint(bool wait) ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // Those that are frozen count too.
  bool HasLogged() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  uint64_t CountReusableBytes() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // The trimmer's chore.
  void Trim(const StopSignal& stop);
  // Returns whether there are enough free pages to give back.
  bool PrepareTrim() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // Returns whether that has freed any space.
  bool TrimAtOnce() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // Returns whether there were any.
  bool EndSnapshots() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);

  MDB_env* env_ = nullptr;
  bool recovered_ = false;
  std::atomic<uint64_t> reusable_ = 0;  // As of the last checkpoint or trim.

  std::optional<CommitLog> log_ ABSL_GUARDED_BY(write_mutex_);
  Instant last_commit_ ABSL_GUARDED_BY(write_mutex_);
  uint64_t untrimmable_ ABSL_GUARDED_BY(write_mutex_) =
      0;  // What the last trim has left of reusable_.
  FailureLog trim_failures_ ABSL_GUARDED_BY(write_mutex_);
  FailureLog checkpoint_failures_ ABSL_GUARDED_BY(write_mutex_);
  Ballast ballast_ ABSL_GUARDED_BY(write_mutex_){options_.home.folder};
  std::vector<std::weak_ptr<Snapshot>> snapshots_ ABSL_GUARDED_BY(write_mutex_);

  std::optional<Warmth> own_warmth_;
  std::future<absl::Status> checkpoint_ ABSL_GUARDED_BY(write_mutex_);
  // What it has stored. Freeing that takes milliseconds, which no commit should wait for.
  std::shared_ptr<const Changes> spent_ ABSL_GUARDED_BY(write_mutex_);
  std::optional<Periodic> trimmer_;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_LMDB_DATABASE_H_
