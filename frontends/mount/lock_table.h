#ifndef KESTRELFS_FRONTENDS_MOUNT_LOCKS_H_
#define KESTRELFS_FRONTENDS_MOUNT_LOCKS_H_

#include <atomic>
#include <condition_variable>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <thread>

#include "common/base/time.h"
#include "frontends/mount/fuse.h"
#include "kestrelfs/file.h"

namespace kestrelfs::mount {

// The locks that this mount's processes hold or wait for. The servers only grant or refuse, so one
// thread asks again for all that wait. Thread-safe.
class Locks {
 public:
  // Runs once a lock is held, before its process learns of it.
  using Granted = std::function<void(File&)>;

  explicit Locks(Granted granted);
  ~Locks();

  // Answers the request, now or later.
  void Set(fuse_req_t request, std::shared_ptr<File> file, const FileLock& lock, bool wait);

  // Closing any descriptor of a file releases the process's fcntl locks on it.
  absl::Status ReleaseOwner(File& file, uint64_t owner);

  // The end of an open file releases all the locks that were last set through it.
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
  std::mutex mutex_;
  std::condition_variable wake_;
  std::map<Holder, const File*> holders_;
  std::list<Waiter> waiters_;
  size_t waiting_ = 0;
  bool changed_ = false;
  std::atomic<bool> stopping_ = false;
  std::thread thread_;
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_LOCKS_H_
