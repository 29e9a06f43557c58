// The part of LmdbDatabase that measures its files, and gives back the space that they no longer
// need.
#include <lmdb.h>
#include <sys/stat.h>

#include <thread>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/kv/free_pages.h"
#include "common/kv/lmdb_database.h"

namespace kestrelfs::kv {

namespace {

constexpr std::chrono::seconds kQuietBeforeTrim{2};
// Commits wait for one step, and then have as long for themselves.
constexpr std::chrono::milliseconds kTrimStep{20};
constexpr uint64_t kMinTrimBytes = 256 * kKiB;
constexpr uint64_t kMinIdleTrimBytes = kMiB;

}  // namespace

void LmdbDatabase::Trim(const StopSignal& stop) {
  std::shared_ptr<const Changes> spent;  // It goes after the lock.
  MutexLock lock(write_mutex_);
  EndCheckpoint(/*wait=*/false);
  spent.swap(spent_);
  if (undecided_ || checkpoint_.valid() || !PrepareTrim()) return;
  absl::Status status;
  for (uint64_t next = 0;;) {
    EndCheckpoint(/*wait=*/true);
    status = PunchFreePages(env_, kTrimStep, next);
    reusable_ = CountReusableBytes();
    if (!status.ok() || next == 0) break;
    lock.Unlock();
    std::this_thread::sleep_for(kTrimStep);
    lock.Lock();
    if (undecided_ || stop.stopped()) return;
  }
  // What was freed while this ran gets a turn of its own, unless the file system is the obstacle.
  untrimmable_ = status.ok() && Now() - last_commit_ < kQuietBeforeTrim ? 0 : reusable_.load();
  trim_failures_.Note(Cat(Quote(options_.home.folder), " cannot give space back"), status);
}

bool LmdbDatabase::PrepareTrim() {
  const bool idle = Now() - last_commit_ > kQuietBeforeTrim;
  // A deletion frees nothing while it is only in the log. If this fails, so will a later commit.
  if (idle && HasLogged()) TryCheckpoint({}).IgnoreError();
  reusable_ = CountReusableBytes();
  untrimmable_ = std::min(untrimmable_, reusable_.load());
  const uint64_t spare = reusable_ - untrimmable_;
  const uint64_t room = Room().for_data();
  // Writing to new blocks is slower, so space that may be used again stays while there is plenty.
  if (idle && !HasLogged() && room < 128 * kMaxLogBytes) log_->Shrink();
  if (spare < kMinTrimBytes || (spare < room / 16 && (!idle || spare < kMinIdleTrimBytes)))
    return false;
  // The pages that the last commit has freed belong to the older root until the next.
  TryCheckpoint({}).IgnoreError();
  return true;
}

bool LmdbDatabase::TrimAtOnce() {
  const uint64_t before = FileBytes();
  uint64_t next = 0;
  PunchFreePages(env_, std::chrono::seconds(1), next).IgnoreError();
  reusable_ = CountReusableBytes();
  return FileBytes() < before;
}

uint64_t LmdbDatabase::CountReusableBytes() const {
  // A snapshot keeps the pages that have been freed since.
  if (std::ranges::any_of(snapshots_, [](const auto& one) { return !one.expired(); })) return 0;
  MDB_txn* txn = nullptr;
  if (mdb_txn_begin(env_, nullptr, MDB_RDONLY, &txn) != MDB_SUCCESS) return 0;
  uint64_t rest = FileBytes();
  for (const unsigned table : handles_) {
    MDB_stat stat{};
    if (mdb_stat(txn, table, &stat) != MDB_SUCCESS) rest = 0;
    const uint64_t pages = stat.ms_branch_pages + stat.ms_leaf_pages + stat.ms_overflow_pages;
    rest -= std::min(rest, pages * stat.ms_psize);
  }
  mdb_txn_abort(txn);
  return rest;
}

DiskRoom LmdbDatabase::Room() const {
  DiskRoom room = DiskRoom::Of(options_.home.folder);
  room.reusable = reusable_;
  return room;
}

uint64_t LmdbDatabase::FileBytes() const {
  int fd = -1;
  struct stat info;
  if (mdb_env_get_fd(env_, &fd) != MDB_SUCCESS || fstat(fd, &info) != 0) return 0;
  return std::min<uint64_t>(info.st_size, info.st_blocks * S_BLKSIZE);
}

}  // namespace kestrelfs::kv
