#ifndef KESTRELFS_COMMON_KV_DATABASE_H_
#define KESTRELFS_COMMON_KV_DATABASE_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <shared_mutex>
#include <string>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "common/base/log.h"
#include "common/threads/periodic.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/kv/ballast.h"
#include "common/kv/commit_log.h"
#include "common/kv/replicator.h"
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

// Whether a record belongs to one database alone, and not to all its replicas.
bool IsLocal(Table table, std::string_view key);

// Where a server keeps its data, and whose data it expects there.
struct Home {
  std::string folder;
  uint64_t volume = 0;
  // Without this, a missing database is an error: it means that data was lost.
  bool may_create = false;
};

// An LMDB environment, and a log of the commits since its last checkpoint. LMDB's own commits are
// always synced, so a crash leaves it whole, and the log then has the rest. A thread of its own
// gives the space of deleted records back to the disk. Thread-safe.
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
  };

  using Body = absl::FunctionRef<absl::Status(Transaction&)>;

  // Refuses a newer format, and a database that belongs to another server.
  static absl::StatusOr<std::unique_ptr<Database>> Open(Options options);
  static bool Exists(const std::string& folder);
  static absl::StatusOr<v1::Identity> Identify(const std::string& folder);
  ~Database();

  // Runs `body` on a snapshot. It must not start another transaction.
  absl::Status Read(Body body);

  // Runs `body`, and if that succeeds, returns once its writes are on disk. After any failure but
  // the body's own or ENOSPC, the writes may or may not survive a restart.
  absl::Status Write(Body body);

  // Read and Write then act for the whole group. Call it while neither runs.
  void SetReplicator(Replicator* replicator) { replicator_ = replicator; }

  Replicator* replicator() const { return replicator_; }
  // These act on this replica alone.
  absl::Status ReadLocally(Body body) { return ReadWith(nullptr, body); }
  absl::Status WriteLocally(Body body) { return WriteWith(nullptr, body); }

  // Only from a body of Write, whose own writes it leaves out.
  absl::StatusOr<std::shared_ptr<Snapshot>> TakeSnapshot();

  // Drops all records but the local ones. A crash may leave some.
  absl::Status Wipe();

  size_t tables() const { return tables_.size(); }

  uint64_t volume() const { return options_.home.volume; }
  uint32_t number() const { return options_.number; }
  // What its file takes of the disk.
  uint64_t FileBytes() const;
  DiskRoom Room() const;
  // Only from a body of Write: the room at its start, and how much it should write at most. A small
  // change can dirty a whole page.
  const DiskRoom& room() const { return room_; }
  size_t budget() const {
    return std::clamp<uint64_t>(room_.free / 256, 4 * kKiB, kMaxTransactionBytes);
  }

 private:
  explicit Database(Options options) : options_(std::move(options)) {}

  absl::Status OpenEnvironment();
  absl::Status OpenTables();
  absl::Status CheckIdentity(Transaction& txn);
  absl::Status Recover();
  absl::Status GrowMap();
  absl::Status ReadWith(Replicator* replicator, Body body);
  absl::Status WriteWith(Replicator* replicator, Body body);
  // Returns false if the changes are `bulk` or too large for the log, which is then empty.
  absl::StatusOr<bool> Log(const Changes& staged, bool bulk, bool& checkpointed);
  absl::StatusOr<bool> Append(const Changes& staged);
  // Commits the logged changes to LMDB, or else `staged`; one of the two must be empty.
  absl::Status Checkpoint(const Changes& staged);
  absl::Status TryCheckpoint(const Changes& staged);
  bool HasLogged() const;
  uint64_t CountReusableBytes() const;
  // The trimmer's chore. It takes write_mutex_, which the next two need.
  void Trim(const StopSignal& stop);
  // Returns whether there are enough free pages to give back.
  bool PrepareTrim();
  // Returns whether that has freed any space.
  bool TrimAtOnce();
  // Returns whether there were any.
  bool EndSnapshots();

  Options options_;
  MDB_env* env_ = nullptr;
  std::vector<unsigned> tables_;
  bool recovered_ = false;
  Replicator* replicator_ = nullptr;
  // A failed commit may yet turn up after a restart, so nothing may act on the state without it.
  std::atomic<bool> undecided_ = false;

  std::mutex write_mutex_;
  std::optional<CommitLog> log_;
  Instant last_commit_;
  DiskRoom room_;
  std::atomic<uint64_t> reusable_ = 0;  // As of the last checkpoint or trim.
  uint64_t untrimmable_ = 0;            // What the last trim has left of that.
  FailureLog trim_failures_;
  Ballast ballast_{options_.home.folder};
  std::vector<std::weak_ptr<Snapshot>> snapshots_;

  // Readers share it. Changing logged_ or moving LMDB's map takes it alone, after write_mutex_.
  SharedMutex view_mutex_;
  Changes logged_;

  std::optional<Periodic> trimmer_;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_DATABASE_H_
