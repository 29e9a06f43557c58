#include "frontends/mount/lock_table.h"

#include <algorithm>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "frontends/mount/workers.h"
#include "kestrelfs/error.h"

namespace kestrelfs::mount {

namespace {

// The kernel reports the end of an open file after close has returned. A program that then tries
// for the lock must not find it still held.
constexpr std::chrono::milliseconds kReleaseGrace{20};
constexpr std::chrono::milliseconds kFirstLockPause{1};
constexpr std::chrono::milliseconds kLongestLockPause{100};

absl::Status Unlock(File& file, uint64_t owner, bool flock) {
  return file.TryLock({.type = FileLock::Type::kUnlocked, .owner = owner, .flock = flock});
}

}  // namespace

LockTable::LockTable(Granted granted)
    : granted_(std::move(granted)), thread_([this] { ServeWaiters(); }) {}

LockTable::~LockTable() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  wake_.NotifyOne();
  thread_.join();
  for (const Waiter& waiter : waiters_) fuse_reply_err(waiter.request, EINTR);
}

bool LockTable::Attempt(const Waiter& waiter) {
  const absl::Status status = waiter.file->TryLock(waiter.lock);
  if (ErrnoOf(status) == EAGAIN) {
    const bool interrupted = fuse_req_interrupted(waiter.request) != 0;
    if (!interrupted && Now() < waiter.deadline) return false;
    fuse_reply_err(waiter.request, waiter.deadline == Instant::max() ? EINTR : EAGAIN);
    return true;
  }
  const bool unlocks = waiter.lock.type == FileLock::Type::kUnlocked;
  {
    const MutexLock lock(mutex_);
    // A request that failed may have been granted all the same.
    if (!unlocks)
      holders_[{waiter.file->opened_as().inode, waiter.lock.owner, waiter.lock.flock}] =
          waiter.file.get();
    changed_ = true;
  }
  wake_.NotifyOne();
  if (status.ok() && !unlocks) granted_(*waiter.file);
  Reply(waiter.request, status);
  return true;
}

void LockTable::Set(fuse_req_t request, std::shared_ptr<File> file, const FileLock& lock,
                    bool wait) {
  Waiter waiter{request, std::move(file), lock, wait ? Instant::max() : Now() + kReleaseGrace};
  // Two holders of a shared flock may both upgrade, since on Linux that first lets go.
  if (lock.flock && lock.type == FileLock::Type::kExclusive && wait &&
      waiter.file->FindLock(lock).value_or(std::nullopt)) {
    Unlock(*waiter.file, lock.owner, /*flock=*/true).IgnoreError();
  }
  if (Attempt(waiter)) return;
  const MutexLock guard(mutex_);
  if (waiting_ >= kMaxLockWaiters) return Reply(request, Error(ENOLCK));
  ++waiting_;
  waiters_.push_back(std::move(waiter));
  changed_ = true;
  wake_.NotifyOne();
}

void LockTable::ServeWaiters() {
  MutexLock lock(mutex_);
  for (Duration pause = kFirstLockPause; !stopping_;) {
    while (!stopping_ && waiters_.empty()) wake_.Wait(mutex_);
    const Instant next_try = Now() + pause;
    while (!stopping_ && !changed_ && wake_.WaitUntil(mutex_, next_try)) {
    }
    pause = std::exchange(changed_, false) ? kFirstLockPause
                                           : std::min<Duration>(2 * pause, kLongestLockPause);
    std::list<Waiter> round = std::exchange(waiters_, {});
    lock.Unlock();
    const size_t answered =
        round.remove_if([this](const Waiter& waiter) { return Attempt(waiter); });
    lock.Lock();
    waiting_ -= answered;
    waiters_.splice(waiters_.begin(), round);
  }
}

absl::Status LockTable::ReleaseOwner(File& file, uint64_t owner) {
  const Holder holder(file.opened_as().inode, owner, false);
  MutexLock lock(mutex_);
  if (holders_.erase(holder) == 0) return absl::OkStatus();
  lock.Unlock();
  AboutToWait();
  absl::Status status = file.Sync();  // Another descriptor may have written under the lock.
  status.Update(Unlock(file, owner, /*flock=*/false));
  lock.Lock();
  if (!status.ok()) holders_.try_emplace(holder, &file);  // For ReleaseAll to try again.
  return status;
}

void LockTable::ReleaseAll(File& file) {
  const uint64_t inode = file.opened_as().inode;
  std::vector<Holder> released;
  MutexLock lock(mutex_);
  for (auto next = holders_.lower_bound({inode, 0, false});
       next != holders_.end() && std::get<0>(next->first) == inode;) {
    const auto holder = next++;
    if (holder->second == &file) released.push_back(holders_.extract(holder).key());
  }
  lock.Unlock();
  if (released.empty()) return;
  AboutToWait();
  file.Sync().IgnoreError();  // A failure stays with the descriptor that wrote.
  for (const auto& [unused, owner, flock] : released) {
    // Nobody else could release it while this mount lives, so it outlasts an outage.
    for (int error = 0;
         (error = ErrnoOf(Unlock(file, owner, flock))) != 0 && error != EIO && !stopping_;)
      std::this_thread::sleep_for(kLongestLockPause);
  }
}

}  // namespace kestrelfs::mount
