#include "common/kv/lmdb_database.h"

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

constexpr std::chrono::milliseconds kIdleCheckpointDelay{400};
constexpr std::chrono::milliseconds kTrimInterval{500};
// What is logged must fit the disk later, at a page or two for each key.
constexpr size_t kBytesPerLoggedKey = 64 * kKiB;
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

}  // namespace

Disk& LocalDisk() {
  class Lmdb final : public Disk {
    absl::StatusOr<std::unique_ptr<Database>> Open(Database::Options options) override {
      return Database::Open(std::move(options));
    }
  };
  static Disk* const kLmdb = new Lmdb;
  return *kLmdb;
}

absl::StatusOr<v1::Identity> Database::Identify(const std::string& folder) {
  v1::Identity identity;
  const absl::Status status = LmdbDatabase({.home = {folder}}).ReadIdentity(identity);
  if (!status.ok()) return Annotate(status, Quote(folder));
  return identity;
}

absl::StatusOr<std::unique_ptr<Database>> Database::Open(Options options) {
  const std::string folder = options.home.folder;
  auto database = std::make_unique<LmdbDatabase>(std::move(options));
  if (const absl::Status status = database->Start(); !status.ok())
    return Annotate(status, Quote(folder));
  return database;
}

absl::Status LmdbDatabase::ReadIdentity(v1::Identity& identity) {
  const MutexLock lock(write_mutex_);
  KFS_RETURN_IF_ERROR(OpenEnvironment());
  return View([&](MDB_txn* raw) {
    std::vector<unsigned> meta(1);
    const int opened = mdb_dbi_open(raw, "meta", 0, meta.data());
    if (opened == MDB_NOTFOUND) return absl::OkStatus();  // It was never finished.
    KFS_RETURN_IF_ERROR(LmdbStatus(opened));
    Transaction txn({raw, meta}, {}, nullptr);
    return GetRecord(txn, kMeta, kIdentityKey, identity).status();
  });
}

absl::Status LmdbDatabase::Start() {
  const MutexLock lock(write_mutex_);
  KFS_RETURN_IF_ERROR(OpenEnvironment());
  KFS_RETURN_IF_ERROR(OpenTables());
  std::vector<std::string> names = options_.tables;
  names.insert(names.begin(), "meta");
  warmth_ = &own_warmth_.emplace(std::move(names));
  warmth_->Note(/*missing=*/true);
  KFS_RETURN_IF_ERROR(Recover());
  KFS_RETURN_IF_ERROR(Read([this](Transaction& txn) {
    return !options_.as_member && txn.Get(kMeta, kMemberKey)
               ? Error(EINVAL, "the data has joined a cluster, and cannot be served alone")
               : absl::OkStatus();
  }));
  trimmer_.emplace(SystemScheduler(), kTrimInterval,
                   [this](const StopSignal& stop) { Trim(stop); });
  return absl::OkStatus();
}

bool Database::Exists(const std::string& folder) {
  struct stat info;
  return stat(DataFile(folder).c_str(), &info) == 0 && info.st_size > 0;
}

LmdbDatabase::~LmdbDatabase() {
  trimmer_.reset();
  const MutexLock lock(write_mutex_);
  EndSnapshots();
  // If this fails, the log still has it all.
  if (recovered_ && HasLogged()) Checkpoint({}).IgnoreError();
  mdb_env_close(env_);
}

absl::Status LmdbDatabase::OpenEnvironment() {
  const Home& home = options_.home;
  if (!Exists(home.folder)) {
    if (!home.may_create) return Error(ENOENT, Cat("the ", options_.role, " database is missing"));
    KFS_RETURN_IF_ERROR(CreateFolder(home.folder));
  }
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_create(&env_)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_set_maxdbs(env_, kMaxTables)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_set_maxreaders(env_, kMaxReaders)));
  KFS_RETURN_IF_ERROR(
      LmdbStatus(mdb_env_open(env_, home.folder.c_str(), MDB_NOTLS | MDB_NORDAHEAD, 0600)));
  return GrowMap();
}

absl::Status LmdbDatabase::OpenTables() {
  return Transact(env_, 0, [this](MDB_txn* raw) {
    auto open = [&](const std::string& name) {
      return LmdbStatus(mdb_dbi_open(raw, name.c_str(), MDB_CREATE, &handles_.emplace_back()));
    };
    KFS_RETURN_IF_ERROR(open("meta"));
    Changes identity(1);
    Transaction txn({raw, handles_}, {}, &identity);
    const absl::Status checked = CheckIdentity(txn);
    KFS_RETURN_IF_ERROR(txn.status());
    KFS_RETURN_IF_ERROR(checked);
    KFS_RETURN_IF_ERROR(StoreChanges(raw, handles_, identity));
    for (const std::string& name : options_.tables) KFS_RETURN_IF_ERROR(open(name));
    return absl::OkStatus();
  });
}

absl::Status LmdbDatabase::CheckIdentity(Transaction& txn) {
  v1::Identity identity;
  KFS_ASSIGN_OR_RETURN(const bool found, GetRecord(txn, kMeta, kIdentityKey, identity));
  if (!found) {
    if (!options_.home.may_create) return Error(EIO, "the database is empty");
    PutIdentity(txn, AgreedFormat());
    KFS_RETURN_IF_ERROR(GetRecord(txn, kMeta, kIdentityKey, identity).status());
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
  format_ = std::max(identity.format(), AgreedFormat());
  if (identity.format() < format_) PutIdentity(txn, format_);
  return absl::OkStatus();
}

uint32_t LmdbDatabase::AgreedFormat() const {
  return options_.home.format == nullptr
             ? kDiskFormat
             : std::clamp(options_.home.format->load(), 1U, kDiskFormat);
}

void LmdbDatabase::PutIdentity(Transaction& txn, uint32_t format) const {
  v1::Identity identity;
  identity.set_format(format);
  identity.set_role(options_.role);
  identity.set_volume(volume());
  identity.set_number(number());
  PutRecord(txn, kMeta, kIdentityKey, identity);
}

// Past the log, since a server reads the identity before it replays that.
absl::Status LmdbDatabase::RaiseFormat() {
  const uint32_t format = AgreedFormat();
  Changes identity(tables());
  Transaction txn({nullptr, handles_}, {}, &identity);
  PutIdentity(txn, format);
  KFS_RETURN_IF_ERROR(Checkpoint({}));
  KFS_RETURN_IF_ERROR(Checkpoint(identity));
  format_ = format;
  return absl::OkStatus();
}

bool LmdbDatabase::IsPastFormat(const Changes& staged) const {
  for (size_t table = 1; format_ == 1 && table < staged.size(); ++table) {
    if (table > options_.first_tables && !staged[table].empty()) return true;
  }
  return false;
}

absl::Status LmdbDatabase::GrowMap() {
  MDB_envinfo info;
  MDB_stat stat;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_info(env_, &info)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_stat(env_, &stat)));
  std::erase_if(snapshots_, [](const auto& snapshot) { return snapshot.expired(); });
  const size_t needed = (info.me_last_pgno + 1) * stat.ms_psize +
                        (snapshots_.empty() ? kSnapshotHeadroom : kMapHeadroom);
  if (needed <= info.me_mapsize) return absl::OkStatus();
  EndSnapshots();
  const MutexLock lock(view_mutex_);
  absl::Status status = LmdbStatus(mdb_env_set_mapsize(env_, 2 * needed));
  // LMDB has dropped the old map by the time that it fails to make the new one.
  Require(status.ok() || handles_.empty(), "out of address space for the database");
  return status;
}

absl::Status LmdbDatabase::Recover() {
  v1::Counter epoch;
  KFS_RETURN_IF_ERROR(
      Read([&](Transaction& txn) { return GetRecord(txn, kMeta, kLogEpochKey, epoch).status(); }));
  // Once LMDB has an epoch, a missing log may have held commits.
  KFS_ASSIGN_OR_RETURN(LocalFile file,
                       LocalFile::Open(Cat(options_.home.folder, "/commits.log"),
                                       O_RDWR | (epoch.value() == 0 ? O_CREAT : 0)));
  KFS_RETURN_IF_ERROR(SyncFolder(options_.home.folder));
  log_.emplace(std::move(file));
  Changes replayed(tables());
  KFS_RETURN_IF_ERROR(log_->Replay(epoch.value(), replayed));
  ReplaceLogged(std::move(replayed));
  // On a full disk the data stays readable, and the next commit tries again.
  if (absl::Status status = Checkpoint({}); ErrorNumber(status) != ENOSPC)
    KFS_RETURN_IF_ERROR(status);
  recovered_ = true;
  last_commit_ = Now();
  return absl::OkStatus();
}

absl::Status LmdbDatabase::View(absl::FunctionRef<absl::Status(MDB_txn*)> body) {
  return Transact(env_, MDB_RDONLY, body);
}

DiskRoom LmdbDatabase::PrepareWrite() {
  EndCheckpoint(/*wait=*/false);
  if (undecided_ && !Checkpoint({}).ok()) return room();
  if (format_ < AgreedFormat()) RaiseFormat().IgnoreError();  // The next write tries again.
  const DiskRoom measured = Room();
  ballast_.Keep(measured);
  return measured;
}

void LmdbDatabase::NoteIdle() {
  // Reads are faster with nothing logged. If this fails, so will a later commit.
  if (!checkpoint_.valid() && HasLogged() && Now() - last_commit_ > kIdleCheckpointDelay &&
      !BeginCheckpoint())
    Checkpoint({}).IgnoreError();
}

absl::StatusOr<bool> LmdbDatabase::Log(const Changes& staged, bool bulk, bool& checkpointed) {
  last_commit_ = Now();
  const size_t affordable = room().free / kBytesPerLoggedKey;
  const size_t max_keys = bulk || IsPastFormat(staged) ? 0 : std::min(kMaxLoggedKeys, affordable);
  const size_t keys = CountChanges(logged()) + CountChanges(staged);
  if (keys <= max_keys && (frozen() == nullptr || keys + CountChanges(*frozen()) <= affordable)) {
    KFS_ASSIGN_OR_RETURN(const bool appended, Append(staged));
    if (appended) return true;
  }
  checkpointed = true;
  const bool fits = CountChanges(staged) <= max_keys;
  if (fits && BeginCheckpoint()) {
    KFS_ASSIGN_OR_RETURN(const bool appended, Append(staged));
    if (appended) return true;
  }
  // Not in one LMDB commit: readers would see the new changes through the old, logged ones.
  if (HasLogged()) KFS_RETURN_IF_ERROR(Checkpoint({}));
  return fits ? Append(staged) : false;
}

absl::Status LmdbDatabase::Wipe() {
  const MutexLock lock(write_mutex_);
  KFS_RETURN_IF_ERROR(Checkpoint({}));
  return Transact(env_, 0, [this](MDB_txn* raw) {
    Changes kept(1);
    Transaction txn({raw, handles_}, {}, nullptr);
    txn.Scan(kMeta, "", [&](std::string_view key, std::string_view value) {
      if (IsLocal(kMeta, key)) kept[0].emplace(key, value);
      return true;
    });
    KFS_RETURN_IF_ERROR(txn.status());
    for (const unsigned table : handles_) KFS_RETURN_IF_ERROR(LmdbStatus(mdb_drop(raw, table, 0)));
    return StoreChanges(raw, handles_, kept);
  });
}

absl::StatusOr<bool> LmdbDatabase::Append(const Changes& staged) {
  absl::StatusOr<bool> appended = log_->Append(staged);
  // A new epoch makes sure that a restart does not find the record after all.
  if (!appended.ok()) undecided_ = !Checkpoint({}).ok();
  return appended;
}

absl::StatusOr<std::shared_ptr<Snapshot>> LmdbDatabase::TakeSnapshot() {
  write_mutex_.AssertHeld();
  MDB_txn* txn = nullptr;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_txn_begin(env_, nullptr, MDB_RDONLY, &txn)));
  Changes unstored = logged();
  for (size_t table = 0; frozen() != nullptr && table < tables(); ++table)
    unstored[table].insert((*frozen())[table].begin(), (*frozen())[table].end());
  auto snapshot = std::make_shared<Snapshot>(Stored{txn, handles_, warmth_}, std::move(unstored));
  std::erase_if(snapshots_, [](const auto& earlier) { return earlier.expired(); });
  snapshots_.push_back(snapshot);
  return snapshot;
}

bool LmdbDatabase::EndSnapshots() {
  bool any = false;
  for (const std::weak_ptr<Snapshot>& weak : std::exchange(snapshots_, {})) {
    const std::shared_ptr<Snapshot> snapshot = weak.lock();
    if (snapshot != nullptr) snapshot->End();
    any |= snapshot != nullptr;
  }
  return any;
}

absl::Status LmdbDatabase::Checkpoint(const Changes& staged) {
  absl::Status status = TryCheckpoint(staged);
  if (ErrorNumber(status) == ENOSPC && EndSnapshots()) status = TryCheckpoint(staged);
  // LMDB may have picked pages that are holes, while others that it has freed still take space.
  if (ErrorNumber(status) == ENOSPC && TrimAtOnce()) status = TryCheckpoint(staged);
  while (ErrorNumber(status) == ENOSPC && ballast_.Drop()) status = TryCheckpoint(staged);
  return status;
}

absl::Status LmdbDatabase::Store(std::initializer_list<const Changes*> layers,
                                 uint64_t epoch) const {
  return Transact(env_, 0, [&](MDB_txn* raw) {
    for (const Changes* layer : layers) {
      if (layer != nullptr) KFS_RETURN_IF_ERROR(StoreChanges(raw, handles_, *layer));
    }
    Changes own(1);
    Transaction txn({raw, handles_}, {}, &own);
    v1::Counter record;
    record.set_value(epoch);
    PutRecord(txn, kMeta, kLogEpochKey, record);
    return StoreChanges(raw, handles_, own);
  });
}

absl::Status LmdbDatabase::TryCheckpoint(const Changes& staged) {
  EndCheckpoint(/*wait=*/true);
  KFS_RETURN_IF_ERROR(GrowMap());
  const uint64_t epoch = RandomId();
  KFS_RETURN_IF_ERROR(Store({frozen().get(), &logged(), &staged}, epoch));
  log_->Restart(epoch);
  undecided_ = false;
  reusable_ = CountReusableBytes();
  Thaw();  // First, since the logged changes hide these.
  ReplaceLogged(Changes(tables()));
  return absl::OkStatus();
}

bool LmdbDatabase::BeginCheckpoint() {
  EndCheckpoint(/*wait=*/true);
  // The first format's log has only one half.
  if (format_ == 1 || frozen() != nullptr || CountChanges(logged()) == 0 ||
      room().free / kBytesPerLoggedKey < 2 * kMaxLoggedKeys || !GrowMap().ok())
    return false;
  const std::optional<uint64_t> epoch = log_->Turn();
  if (!epoch) return false;
  Freeze();
  checkpoint_ =
      std::async(std::launch::async | std::launch::deferred,
                 [this, epoch, changes = frozen().get(), spent = std::move(spent_)]() mutable {
                   spent.reset();
                   return Store({changes}, *epoch);
                 });
  return true;
}

void LmdbDatabase::EndCheckpoint(bool wait) {
  if (!checkpoint_.valid() ||
      (!wait && checkpoint_.wait_for(Duration::zero()) == std::future_status::timeout))
    return;
  const absl::Status status = checkpoint_.get();
  checkpoint_failures_.Note(Cat(Quote(options_.home.folder), " cannot make a checkpoint"), status);
  if (!status.ok()) return;
  spent_ = Thaw();
  reusable_ = CountReusableBytes();
}

bool LmdbDatabase::HasLogged() const { return frozen() != nullptr || CountChanges(logged()) > 0; }

}  // namespace kestrelfs::kv
