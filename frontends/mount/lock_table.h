#ifndef KESTRELFS_FRONTENDS_MOUNT_LOCK_TABLE_H_
#define KESTRELFS_FRONTENDS_MOUNT_LOCK_TABLE_H_

#include <atomic>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <thread>
#include <tuple>

#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/threads/cond_var.h"
#include "common/threads/scheduler.h"
#include "frontends/mount/fuse.h"
#include "kestrelfs/file.h"

namespace kestrelfs::mount {

// The locks that this mount's processes hold or wait for. The servers only grant or refuse, so one
// thread asks again for all that wait. The Volume owns the table, and the table owns that thread.
// Thread-safe.
class LockTable {
 public:
  // Runs once a lock is held, before its process learns of it. It runs on the caller of Set or on
  // the table's thread, without the mutex.
  using Granted = std::function<void(File&)>;

  explicit LockTable(Granted granted);
  // Answers the requests that still wait with EINTR, so the FUSE session must outlive it.
  ~LockTable();

  // Answers the request, now or later.
  void Set(fuse_req_t request, std::shared_ptr<File> file, const FileLock& lock, bool wait);

  // Closing any descriptor of a file releases the process's fcntl locks on it.
  absl::Status ReleaseOwner(File& file, uint64_t owner);

  // The end of an open file releases all the locks that were last set through it. It keeps trying
  // through an outage.
  void ReleaseAll(File& file);

 private:
  struct Waiter {
    fuse_req_t request;
    std::shared_ptr<File> file;
    FileLock lock;
    Instant deadline;
  };
  using Holder = std::tuple<uint64_t /*inode*/, uint64_t /*owner*/, bool /*flock*/>;

  // Returns whether it has answered.
  bool Attempt(const Waiter& waiter);
  void ServeWaiters();

  const Granted granted_;
  Mutex mutex_;
  CondVar wake_{SystemScheduler()};
  std::map<Holder, const File*> holders_ ABSL_GUARDED_BY(mutex_);
  std::list<Waiter> waiters_ ABSL_GUARDED_BY(mutex_);
  // Also counts those that the thread has taken out of waiters_ to try.
  size_t waiting_ ABSL_GUARDED_BY(mutex_) = 0;
  bool changed_ ABSL_GUARDED_BY(mutex_) = false;
  std::atomic<bool> stopping_ = false;  // Set under mutex_, and also read without it.
  std::thread thread_;
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_LOCK_TABLE_H_
