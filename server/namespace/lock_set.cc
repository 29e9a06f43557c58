#include "server/namespace/lock_set.h"

#include <algorithm>

namespace kestrelfs::server {

namespace {

bool SameOwner(const v1::FileLock& a, const v1::FileLock& b) {
  return a.client() == b.client() && a.owner() == b.owner() && a.flock() == b.flock();
}

}  // namespace

const v1::FileLock* FindConflict(const v1::FileLocks& held, const v1::FileLock& wanted) {
  if (wanted.type() == v1::FileLock::UNLOCKED) return nullptr;
  for (const v1::FileLock& lock : held.locks()) {
    const bool overlap = lock.start() < wanted.end() && wanted.start() < lock.end();
    const bool shared = lock.type() == v1::FileLock::SHARED && wanted.type() == lock.type();
    if (overlap && !shared && lock.flock() == wanted.flock() && !SameOwner(lock, wanted))
      return &lock;
  }
  return nullptr;
}

void ApplyLock(const v1::FileLock& wanted, v1::FileLocks& held) {
  v1::FileLocks kept;
  v1::FileLock merged = wanted;
  for (const v1::FileLock& lock : held.locks()) {
    if (!SameOwner(lock, wanted) || lock.end() < wanted.start() || wanted.end() < lock.start()) {
      *kept.add_locks() = lock;
    } else if (lock.type() == wanted.type()) {
      merged.set_start(std::min(merged.start(), lock.start()));
      merged.set_end(std::max(merged.end(), lock.end()));
    } else {
      if (lock.start() < wanted.start()) (*kept.add_locks() = lock).set_end(wanted.start());
      if (lock.end() > wanted.end()) (*kept.add_locks() = lock).set_start(wanted.end());
    }
  }
  if (wanted.type() != v1::FileLock::UNLOCKED) *kept.add_locks() = merged;
  held = std::move(kept);
}

}  // namespace kestrelfs::server
