#ifndef KESTRELFS_COMMON_KV_DATABASE_H_
#define KESTRELFS_COMMON_KV_DATABASE_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "common/base/disk_room.h"
#include "common/base/mutex.h"
#include "common/kv/replicator.h"
#include "common/kv/shared_views.h"
#include "common/kv/snapshot.h"
#include "common/kv/transaction.h"
#include "proto/disk.pb.h"

namespace kestrelfs::kv {

// The version of all that a server stores: tables, records, segments and the placement hash.
inline constexpr uint32_t kDiskFormat = 2;

// Every database has this table, for single records under fixed keys.
inline constexpr Table kMeta{0};

// A database that has this key in kMeta is a replica in a cluster. The value is its id there.
inline constexpr std::string_view kMemberKey = "local/member";

// Who the database belongs to, and which records of its commit log count.
inline constexpr std::string_view kIdentityKey = "identity";
inline constexpr std::string_view kLogEpochKey = "log_epoch";

// Whether a record belongs to one database alone, and not to all its replicas.
bool IsLocal(Table table, std::string_view key);

// Where a server keeps its data, and whose data it expects there.
struct Home {
  std::string folder;
  uint64_t volume = 0;
  // Without this, a missing database is an error: it means that data was lost.
  bool may_create = false;
  // The format that its cluster has agreed on, which may grow. The database keeps to it, so that an
  // earlier release can still open it. Null stands for kDiskFormat. It outlives the database.
  const std::atomic<uint32_t>* format = nullptr;
};

// A server's tables, with transactions. Commits are logged and kept in memory, in front of the
// records of the last checkpoint. This class orders reads, commits and replication, and a subclass
// has the disk. Its server owns it. Thread-safe: reads run together, and writes one at a time.
class Database {
 public:
  struct Options {
    Home home;
    std::string role;
    uint32_t number = 0;
    // Tables 1 and up.
    std::vector<std::string> tables;
    // An existing database supplies `volume` and `number`, where it would have to match them.
    bool adopt_identity = false;
    // Without this, a cluster's replica is refused: it would silently part from the others.
    bool as_member = false;
    // How many of the tables the first format has.
    size_t first_tables = SIZE_MAX;
  };

  using Body = absl::FunctionRef<absl::Status(Transaction&)>;

  // Transactions in a row. Its caller owns it, and it is called on that one's thread.
  class Series {
   public:
    virtual ~Series() = default;
    // The body of the next transaction.
    virtual absl::Status Run(Transaction& txn) = 0;
    // Whether there is another, that may run before the last one has committed.
    virtual bool HasNext() = 0;
    // What Write would have returned, for each in turn. One that could not start fails unrun.
    virtual void Conclude(const absl::Status& outcome) = 0;
  };

  // Opens one on the local disk. Refuses a newer format, and a database that belongs to another
  // server.
  static absl::StatusOr<std::unique_ptr<Database>> Open(Options options);
  static bool Exists(const std::string& folder);
  static absl::StatusOr<v1::Identity> Identify(const std::string& folder);
  virtual ~Database() = default;

  // Runs `body` on a snapshot. It must not start another transaction.
  absl::Status Read(Body body);

  // Runs `body`, and if that succeeds, returns once its writes are on disk. After any failure but
  // the body's own or ENOSPC, the writes may or may not survive a restart.
  absl::Status Write(Body body);
  // Writes the first transaction. A primary goes on as long as there is a next: it runs and ships
  // that while its followers sync the last.
  void Write(Series& series);

  // Read and Write then act for the whole group. Call it while neither runs.
  void SetReplicator(Replicator* replicator) { replicator_ = replicator; }

  Replicator* replicator() const { return replicator_; }
  // These act on this replica alone.
  absl::Status ReadLocally(Body body) { return ReadWith(nullptr, body); }
  absl::Status WriteLocally(Body body) { return WriteWith(nullptr, body); }

  // Only from a body of Write, whose own writes it leaves out.
  virtual absl::StatusOr<std::shared_ptr<Snapshot>> TakeSnapshot() = 0;

  // Drops all records but the local ones. A crash may leave some.
  virtual absl::Status Wipe() = 0;

  size_t tables() const { return options_.tables.size() + 1; }

  uint64_t volume() const { return options_.home.volume; }
  uint32_t number() const { return options_.number; }
  uint32_t format() const { return format_; }
  SharedViews& views() { return views_; }

  // What its file takes of the disk.
  virtual uint64_t FileBytes() const = 0;
  virtual DiskRoom Room() const = 0;
  // Only from a body of Write: the room at its start, and how much it should write at most. A small
  // change can dirty a whole page.
  const DiskRoom& room() const ABSL_NO_THREAD_SAFETY_ANALYSIS { return room_; }
  size_t budget() const {
    return std::clamp<uint64_t>(room().free / 256, 4 * kKiB, kMaxTransactionBytes);
  }

 protected:
  explicit Database(Options options) : options_(std::move(options)), logged_(tables()) {}

  // Runs `body` on the records of the last checkpoint, which are null if there has been none.
  virtual absl::Status View(absl::FunctionRef<absl::Status(MDB_txn*)> body) = 0;
  // Before each write. It settles an undecided commit if it can, and measures the room.
  virtual DiskRoom PrepareWrite() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_) = 0;
  // After a write that has changed nothing.
  virtual void NoteIdle() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_) = 0;
  // Makes the changes durable, and sets `checkpointed` if that took a checkpoint. Returns false if
  // they are `bulk` or too large for the log, which is then empty.
  virtual absl::StatusOr<bool> Log(const Changes& staged, bool bulk, bool& checkpointed)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_) = 0;
  // Stores the frozen and logged changes for good, or else `staged`; one of the two must be empty.
  virtual absl::Status Checkpoint(const Changes& staged)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_) = 0;

  // Only the writer changes them, so it reads them without view_mutex_.
  const Changes& logged() const
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_) ABSL_NO_THREAD_SAFETY_ANALYSIS {
    return logged_;
  }
  void ReplaceLogged(Changes changes) ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // Older commits, which a checkpoint in the background is storing. Null if there are none.
  const std::shared_ptr<const Changes>& frozen() const
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_) ABSL_NO_THREAD_SAFETY_ANALYSIS {
    return frozen_;
  }
  // Makes the logged commits those. There must be none yet.
  void Freeze() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // Once LMDB has them.
  std::shared_ptr<const Changes> Thaw() ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);

  // These three do not change once it is open.
  Options options_;
  std::vector<unsigned> handles_;  // LMDB's, by table.
  Warmth* warmth_ = nullptr;
  std::atomic<uint32_t> format_ = kDiskFormat;

  // A failed commit may yet turn up after a restart, so nothing may act on the state without it.
  std::atomic<bool> undecided_ = false;

  Mutex write_mutex_;
  // Readers share it. Changing logged_ or moving LMDB's map takes it alone.
  SharedMutex view_mutex_ ABSL_ACQUIRED_AFTER(write_mutex_);

 private:
  // A transaction that has run, and has yet to commit.
  struct Staged {
    Changes changes;
    // Of its deletions, those that hide nothing but logged commits.
    std::vector<std::pair<size_t, std::string>> never_stored;
  };

  // `before` is a transaction that has been logged, but is not yet among the logged ones.
  absl::StatusOr<Staged> Stage(Replicator* replicator, Body body, const Changes* before)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  // `meanwhile` may be called while the other replicas are at work.
  absl::Status Commit(Replicator* replicator, Staged& staged, absl::FunctionRef<void()> meanwhile)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(write_mutex_);
  absl::Status ReadWith(Replicator* replicator, Body body);
  absl::Status WriteWith(Replicator* replicator, Body body);

  Replicator* replicator_ = nullptr;
  SharedViews views_{[this] { return TakeSnapshot(); }};
  DiskRoom room_ ABSL_GUARDED_BY(write_mutex_);
  Changes logged_ ABSL_GUARDED_BY(view_mutex_);
  std::shared_ptr<const Changes> frozen_ ABSL_GUARDED_BY(view_mutex_);
};

// Where a server's databases are, as it is passed to the server. It outlives them. Thread-safe.
class Disk {
 public:
  virtual ~Disk() = default;
  virtual absl::StatusOr<std::unique_ptr<Database>> Open(Database::Options options) = 0;
};

// The real one: Database::Open.
Disk& LocalDisk();

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_DATABASE_H_
