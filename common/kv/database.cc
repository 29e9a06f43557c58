#include "common/kv/database.h"

#include <fcntl.h>
#include <lmdb.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/kv/record.h"
#include "proto/disk.pb.h"

namespace kestrelfs::kv {

namespace {

constexpr std::string_view kIdentityKey = "identity";
constexpr std::string_view kLogEpochKey = "log_epoch";
constexpr std::chrono::milliseconds kIdleCheckpointDelay{400};
constexpr std::chrono::milliseconds kTrimInterval{500};
constexpr unsigned kMaxTables = 32;
constexpr unsigned kMaxReaders = 1024;
// More than any one transaction can dirty.
constexpr size_t kMapHeadroom = 2 * kGiB;
// Moving the map ends all snapshots, so it is moved early while there are none.
constexpr size_t kSnapshotHeadroom = 8 * kGiB;

std::string DataFile(const std::string& folder) { return Cat(folder, "/data.mdb"); }

absl::Status Transact(MDB_env* env, unsigned flags,
                      absl::FunctionRef<absl::Status(MDB_txn*)> body) {
  MDB_txn* txn = nullptr;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_txn_begin(env, nullptr, flags, &txn)));
  absl::Status status = body(txn);
  if (!status.ok() || flags == MDB_RDONLY) {
    mdb_txn_abort(txn);
    return status;
  }
  int code = mdb_txn_commit(txn);
  if (code == MDB_SUCCESS) return status;
  // LMDB takes a short write for an I/O error.
  const char* folder = nullptr;
  if (code == EIO && mdb_env_get_path(env, &folder) == 0 && DiskRoom::Of(folder).free < kMiB)
    code = ENOSPC;
  status = LmdbStatus(code);
  // If LMDB failed at its last step, the commit may survive, whatever the errno. It then refuses
  // all transactions, and that error says so.
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_txn_begin(env, nullptr, MDB_RDONLY, &txn)));
  mdb_txn_abort(txn);
  return status;
}

absl::Status RunBody(Transaction& txn, Database::Body body) {
  const absl::Status status = body(txn);
  return txn.status().ok() ? status : txn.status();
}

absl::Status Undecided() {
  return Error(EIO, "the server's disk has failed in the middle of a commit");
}

size_t CountChanges(const Changes& changes) {
  size_t count = 0;
  for (const TableChanges& table : changes) count += table.size();
  return count;
}

// Many bytes in few keys, which would cost more to write twice than LMDB's own commit does.
bool IsBulk(const Changes& changes) {
  size_t bytes = 0;
  for (const TableChanges& table : changes) {
    for (const auto& [key, change] : table) bytes += change ? change->size() : 0;
  }
  return bytes >= std::max(kMiB, CountChanges(changes) * kKiB);
}

}  // namespace

bool IsLocal(Table table, std::string_view key) {
  return table.index == kMeta.index &&
         (key == kIdentityKey || key == kLogEpochKey || key.starts_with("local/"));
}

absl::StatusOr<v1::Identity> Database::Identify(const std::string& folder) {
  Database database({.home = {folder}});
  v1::Identity identity;
  absl::Status status = database.OpenEnvironment();
  if (status.ok()) {
    status = Transact(database.env_, MDB_RDONLY, [&](MDB_txn* raw) {
      std::vector<unsigned> meta(1);
      const int opened = mdb_dbi_open(raw, "meta", 0, meta.data());
      if (opened == MDB_NOTFOUND) return absl::OkStatus();  // It was never finished.
      KFS_RETURN_IF_ERROR(LmdbStatus(opened));
      const Changes none(1);
      Transaction txn(raw, meta, none, nullptr);
      return GetRecord(txn, kMeta, kIdentityKey, identity).status();
    });
  }
  if (!status.ok()) return Annotate(status, Quote(folder));
  return identity;
}

absl::StatusOr<std::unique_ptr<Database>> Database::Open(Options options) {
  std::unique_ptr<Database> database(new Database(std::move(options)));
  absl::Status status = database->OpenEnvironment();
  if (status.ok()) status = database->OpenTables();
  if (status.ok()) status = database->Recover();
  if (status.ok() && !database->options_.as_member) {
    status = database->Read([](Transaction& txn) {
      return txn.Get(kMeta, kMemberKey)
                 ? Error(EINVAL, "the data has joined a cluster, and cannot be served alone")
                 : absl::OkStatus();
    });
  }
  if (!status.ok()) return Annotate(status, Quote(database->options_.home.folder));
  database->trimmer_.emplace(kTrimInterval,
                             [self = database.get()](const StopSignal& stop) { self->Trim(stop); });
  return database;
}

bool Database::Exists(const std::string& folder) {
  struct stat info;
  return stat(DataFile(folder).c_str(), &info) == 0 && info.st_size > 0;
}

Database::~Database() {
  trimmer_.reset();
  EndSnapshots();
  // If this fails, the log still has it all.
  if (recovered_ && HasLogged()) Checkpoint({}).IgnoreError();
  mdb_env_close(env_);
}

absl::Status Database::OpenEnvironment() {
  const Home& home = options_.home;
  if (!Exists(home.folder)) {
    if (!home.may_create) return Error(ENOENT, Cat("the ", options_.role, " database is missing"));
    KFS_RETURN_IF_ERROR(CreateFolder(home.folder));
  }
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_create(&env_)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_set_maxdbs(env_, kMaxTables)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_set_maxreaders(env_, kMaxReaders)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_open(env_, home.folder.c_str(), MDB_NOTLS, 0600)));
  return GrowMap();
}

absl::Status Database::OpenTables() {
  return Transact(env_, 0, [this](MDB_txn* raw) {
    auto open = [&](const std::string& name) {
      return LmdbStatus(mdb_dbi_open(raw, name.c_str(), MDB_CREATE, &tables_.emplace_back()));
    };
    KFS_RETURN_IF_ERROR(open("meta"));
    const Changes none(1);
    Changes identity(1);
    Transaction txn(raw, tables_, none, &identity);
    KFS_RETURN_IF_ERROR(RunBody(txn, [this](Transaction& meta) { return CheckIdentity(meta); }));
    KFS_RETURN_IF_ERROR(StoreChanges(raw, tables_, identity));
    for (const std::string& name : options_.tables) KFS_RETURN_IF_ERROR(open(name));
    return absl::OkStatus();
  });
}

absl::Status Database::CheckIdentity(Transaction& txn) {
  v1::Identity identity;
  KFS_ASSIGN_OR_RETURN(const bool found, GetRecord(txn, kMeta, kIdentityKey, identity));
  if (!found) {
    if (!options_.home.may_create) return Error(EIO, "the database is empty");
    identity.set_format(kDiskFormat);
    identity.set_role(options_.role);
    identity.set_volume(options_.home.volume);
    identity.set_number(options_.number);
    PutRecord(txn, kMeta, kIdentityKey, identity);
  }
  if (identity.format() > kDiskFormat) {
    return Error(ENOTSUP,
                 Cat("the data has format ", identity.format(), ", and this KestrelFS reads ",
                     "up to format ", kDiskFormat, "; upgrade KestrelFS"));
  }
  if (options_.adopt_identity) {
    options_.home.volume = identity.volume();
    options_.number = identity.number();
  }
  if (identity.volume() != volume()) return Error(EINVAL, "the data belongs to another volume");
  if (identity.role() != options_.role || identity.number() != number()) {
    return Error(EINVAL, Cat("the data belongs to ", Printable(identity.role()), " ",
                             identity.number(), ", not to ", options_.role, " ", number()));
  }
  // Each format so far only adds to the last. An older release must not open it from here on.
  if (identity.format() < kDiskFormat) {
    identity.set_format(kDiskFormat);
    PutRecord(txn, kMeta, kIdentityKey, identity);
  }
  return absl::OkStatus();
}

absl::Status Database::GrowMap() {
  MDB_envinfo info;
  MDB_stat stat;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_info(env_, &info)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_stat(env_, &stat)));
  std::erase_if(snapshots_, [](const auto& snapshot) { return snapshot.expired(); });
  const size_t needed = (info.me_last_pgno + 1) * stat.ms_psize +
                        (snapshots_.empty() ? kSnapshotHeadroom : kMapHeadroom);
  if (needed <= info.me_mapsize) return absl::OkStatus();
  EndSnapshots();
  const std::lock_guard lock(view_mutex_);
  absl::Status status = LmdbStatus(mdb_env_set_mapsize(env_, 2 * needed));
  // LMDB has dropped the old map by the time that it fails to make the new one.
  Require(status.ok() || tables_.empty(), "out of address space for the database");
  return status;
}

absl::Status Database::Recover() {
  logged_.resize(tables_.size());
  v1::Counter epoch;
  KFS_RETURN_IF_ERROR(
      Read([&](Transaction& txn) { return GetRecord(txn, kMeta, kLogEpochKey, epoch).status(); }));
  // Once LMDB has an epoch, a missing log may have held commits.
  KFS_ASSIGN_OR_RETURN(LocalFile file,
                       LocalFile::Open(Cat(options_.home.folder, "/commits.log"),
                                       O_RDWR | (epoch.value() == 0 ? O_CREAT : 0)));
  KFS_RETURN_IF_ERROR(SyncFolder(options_.home.folder));
  log_.emplace(std::move(file));
  KFS_RETURN_IF_ERROR(log_->Replay(epoch.value(), logged_));
  // On a full disk the data stays readable, and the next commit tries again.
  if (absl::Status status = Checkpoint({}); ErrorNumber(status) != ENOSPC)
    KFS_RETURN_IF_ERROR(status);
  recovered_ = true;
  last_commit_ = Now();
  return absl::OkStatus();
}

absl::Status Database::Read(Body body) { return ReadWith(replicator_, body); }

absl::Status Database::Write(Body body) { return WriteWith(replicator_, body); }

absl::Status Database::ReadWith(Replicator* replicator, Body body) {
  const std::shared_lock lock(view_mutex_);
  if (replicator != nullptr) KFS_RETURN_IF_ERROR(replicator->CheckServing());
  if (undecided_) return Undecided();
  return Transact(env_, MDB_RDONLY, [&](MDB_txn* raw) {
    Transaction txn(raw, tables_, logged_, nullptr);
    return RunBody(txn, body);
  });
}

absl::Status Database::WriteWith(Replicator* replicator, Body body) {
  const std::lock_guard lock(write_mutex_);
  if (replicator != nullptr) KFS_RETURN_IF_ERROR(replicator->CheckServing());
  if (undecided_ && !Checkpoint({}).ok()) return Undecided();
  room_ = Room();
  ballast_.Keep(room_);
  Changes staged(tables_.size());
  std::vector<std::pair<size_t, std::string>> never_stored;
  KFS_RETURN_IF_ERROR(Transact(env_, MDB_RDONLY, [&](MDB_txn* raw) {
    Transaction txn(raw, tables_, logged_, &staged);
    KFS_RETURN_IF_ERROR(RunBody(txn, body));
    if (replicator != nullptr && CountChanges(staged) > 0)
      KFS_RETURN_IF_ERROR(replicator->Stamp(txn, staged));
    for (size_t table = 0; table < staged.size(); ++table) {
      for (const auto& [key, change] : staged[table]) {
        if (!change && !txn.IsStored({table}, key)) never_stored.emplace_back(table, key);
      }
    }
    return txn.status();
  }));
  if (CountChanges(staged) == 0) {
    // Reads are faster with nothing logged. If this fails, so will a later commit.
    if (HasLogged() && Now() - last_commit_ > kIdleCheckpointDelay) Checkpoint({}).IgnoreError();
    return absl::OkStatus();
  }
  last_commit_ = Now();

  if (replicator != nullptr) KFS_RETURN_IF_ERROR(replicator->Ship(staged));
  bool checkpointed = false;
  // A primary logs even bulk, since only that can overlap with its replicas' commits.
  const absl::StatusOr<bool> logged =
      Log(staged, /*bulk=*/replicator == nullptr && IsBulk(staged), checkpointed);
  absl::Status status =
      replicator == nullptr ? logged.status() : replicator->Await(logged.status());
  if (!logged.ok() || (!*logged && !status.ok())) return status;
  if (!*logged) {
    // Readers see this at once, so it comes after the other replicas.
    status = Checkpoint(staged);
    return status.ok() || replicator == nullptr ? status : replicator->Resign(status);
  }
  if (checkpointed) never_stored.clear();

  // Even after a failure, since the log has it. The replicator then lets nobody read.
  const std::lock_guard publish(view_mutex_);
  for (size_t table = 0; table < staged.size(); ++table) {
    logged_[table].merge(staged[table]);
    for (auto& [key, change] : staged[table]) logged_[table][key] = std::move(change);
  }
  // Locks and receipts come and go. Scans would otherwise step over all their deletions.
  for (const auto& [table, key] : never_stored) logged_[table].erase(key);
  return status;
}

absl::StatusOr<bool> Database::Log(const Changes& staged, bool bulk, bool& checkpointed) {
  // What is logged must fit the disk later, at a page or two for each key.
  const size_t max_keys = bulk ? 0 : std::min<uint64_t>(kMaxLoggedKeys, room_.free / (64 * kKiB));
  if (CountChanges(logged_) + CountChanges(staged) <= max_keys) {
    KFS_ASSIGN_OR_RETURN(const bool appended, Append(staged));
    if (appended) return true;
  }
  // Not in one LMDB commit: readers would see the new changes through the old, logged ones.
  if (HasLogged()) KFS_RETURN_IF_ERROR(Checkpoint({}));
  checkpointed = true;
  return CountChanges(staged) <= max_keys ? Append(staged) : false;
}

absl::Status Database::Wipe() {
  const std::lock_guard lock(write_mutex_);
  KFS_RETURN_IF_ERROR(Checkpoint({}));
  return Transact(env_, 0, [this](MDB_txn* raw) {
    Changes kept(1);
    Transaction txn(raw, tables_, logged_, nullptr);
    txn.Scan(kMeta, "", [&](std::string_view key, std::string_view value) {
      if (IsLocal(kMeta, key)) kept[0].emplace(key, value);
      return true;
    });
    KFS_RETURN_IF_ERROR(txn.status());
    for (const unsigned table : tables_) KFS_RETURN_IF_ERROR(LmdbStatus(mdb_drop(raw, table, 0)));
    return StoreChanges(raw, tables_, kept);
  });
}

absl::StatusOr<bool> Database::Append(const Changes& staged) {
  absl::StatusOr<bool> appended = log_->Append(staged);
  // A new epoch makes sure that a restart does not find the record after all.
  if (!appended.ok()) undecided_ = !Checkpoint({}).ok();
  return appended;
}

absl::StatusOr<std::shared_ptr<Snapshot>> Database::TakeSnapshot() {
  MDB_txn* txn = nullptr;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_txn_begin(env_, nullptr, MDB_RDONLY, &txn)));
  auto snapshot = std::make_shared<Snapshot>(txn, tables_, logged_);
  std::erase_if(snapshots_, [](const auto& earlier) { return earlier.expired(); });
  snapshots_.push_back(snapshot);
  return snapshot;
}

bool Database::EndSnapshots() {
  bool any = false;
  for (const std::weak_ptr<Snapshot>& weak : std::exchange(snapshots_, {})) {
    const std::shared_ptr<Snapshot> snapshot = weak.lock();
    if (snapshot != nullptr) snapshot->End();
    any |= snapshot != nullptr;
  }
  return any;
}

absl::Status Database::Checkpoint(const Changes& staged) {
  absl::Status status = TryCheckpoint(staged);
  if (ErrorNumber(status) == ENOSPC && EndSnapshots()) status = TryCheckpoint(staged);
  // LMDB may have picked pages that are holes, while others that it has freed still take space.
  if (ErrorNumber(status) == ENOSPC && TrimAtOnce()) status = TryCheckpoint(staged);
  while (ErrorNumber(status) == ENOSPC && ballast_.Drop()) status = TryCheckpoint(staged);
  return status;
}

absl::Status Database::TryCheckpoint(const Changes& staged) {
  KFS_RETURN_IF_ERROR(GrowMap());
  v1::Counter epoch;
  epoch.set_value(RandomId());
  Changes retired(tables_.size());
  KFS_RETURN_IF_ERROR(Transact(env_, 0, [&](MDB_txn* raw) {
    Changes own(1);
    Transaction txn(raw, tables_, logged_, &own);
    PutRecord(txn, kMeta, kLogEpochKey, epoch);
    KFS_RETURN_IF_ERROR(StoreChanges(raw, tables_, logged_));
    KFS_RETURN_IF_ERROR(StoreChanges(raw, tables_, staged));
    return StoreChanges(raw, tables_, own);
  }));
  log_->Restart(epoch.value());
  undecided_ = false;
  reusable_ = CountReusableBytes();
  const std::lock_guard publish(view_mutex_);
  logged_.swap(retired);
  return absl::OkStatus();
}

bool Database::HasLogged() const { return CountChanges(logged_) > 0; }

}  // namespace kestrelfs::kv
