#include "kv/database.h"

#include <lmdb.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/limits.h"
#include "common/local_file.h"
#include "common/status.h"
#include "common/strings.h"
#include "kv/record.h"
#include "proto/disk.pb.h"

namespace kestrelfs::kv {

namespace {

constexpr std::string_view kIdentityKey = "identity";
constexpr unsigned kMaxTables = 32;
constexpr unsigned kMaxReaders = 1024;
// More than any one transaction can dirty.
constexpr size_t kMapHeadroom = 2 * kGiB;

std::string DataFile(const std::string& folder) { return Cat(folder, "/data.mdb"); }

absl::Status Transact(MDB_env* env, unsigned flags,
                      absl::FunctionRef<absl::Status(MDB_txn*)> body) {
  MDB_txn* txn = nullptr;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_txn_begin(env, nullptr, flags, &txn)));
  absl::Status status = body(txn);
  if (status.ok() && flags != MDB_RDONLY) return LmdbStatus(mdb_txn_commit(txn));
  mdb_txn_abort(txn);
  return status;
}

absl::Status RunBody(MDB_txn* raw, const std::vector<unsigned>& tables, Database::Body body) {
  Transaction txn(raw, tables);
  const absl::Status status = body(txn);
  return txn.status().ok() ? status : txn.status();
}

}  // namespace

absl::StatusOr<std::unique_ptr<Database>> Database::Open(Options options) {
  std::unique_ptr<Database> database(new Database(std::move(options)));
  absl::Status status = database->OpenEnvironment();
  if (status.ok()) status = database->OpenTables();
  if (!status.ok()) return Annotate(status, Quote(database->options_.home.folder));
  return database;
}

bool Database::Exists(const std::string& folder) {
  struct stat info;
  return stat(DataFile(folder).c_str(), &info) == 0 && info.st_size > 0;
}

Database::~Database() { mdb_env_close(env_); }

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
  KFS_RETURN_IF_ERROR(GrowMap());
  return SyncFolder(home.folder);
}

absl::Status Database::OpenTables() {
  return Transact(env_, 0, [this](MDB_txn* raw) {
    auto open = [&](const std::string& name) {
      return LmdbStatus(mdb_dbi_open(raw, name.c_str(), MDB_CREATE, &tables_.emplace_back()));
    };
    KFS_RETURN_IF_ERROR(open("meta"));
    KFS_RETURN_IF_ERROR(
        RunBody(raw, tables_, [this](Transaction& txn) { return CheckIdentity(txn); }));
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
  return absl::OkStatus();
}

absl::Status Database::GrowMap() {
  MDB_envinfo info;
  MDB_stat stat;
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_info(env_, &info)));
  KFS_RETURN_IF_ERROR(LmdbStatus(mdb_env_stat(env_, &stat)));
  const size_t needed = (info.me_last_pgno + 1) * stat.ms_psize + kMapHeadroom;
  if (needed <= info.me_mapsize) return absl::OkStatus();
  const absl::WriterMutexLock lock(&map_mutex_);
  absl::Status status = LmdbStatus(mdb_env_set_mapsize(env_, 2 * needed));
  // LMDB has dropped the old map by the time that it fails to make the new one.
  Require(status.ok() || tables_.empty(), "out of address space for the database");
  return status;
}

absl::Status Database::Read(Body body) {
  const absl::ReaderMutexLock lock(&map_mutex_);
  return Transact(env_, MDB_RDONLY, [&](MDB_txn* raw) { return RunBody(raw, tables_, body); });
}

absl::Status Database::Write(Body body) {
  const std::lock_guard lock(write_mutex_);
  KFS_RETURN_IF_ERROR(GrowMap());
  return Transact(env_, 0, [&](MDB_txn* raw) { return RunBody(raw, tables_, body); });
}

uint64_t Database::FileBytes() {
  struct stat info;
  return stat(DataFile(options_.home.folder).c_str(), &info) == 0 ? info.st_size : 0;
}

}  // namespace kestrelfs::kv
