#ifndef KESTRELFS_FRONTENDS_MOUNT_EARLY_OPENS_H_
#define KESTRELFS_FRONTENDS_MOUNT_EARLY_OPENS_H_

#include <atomic>
#include <map>
#include <memory>

#include "common/base/mutex.h"
#include "common/base/time.h"
#include "kestrelfs/file.h"

namespace kestrelfs::mount {

// Files that a lookup has opened for the open that is about to follow in the same system call,
// which then needs no request. The Volume owns it. Thread-safe.
class EarlyOpens {
 public:
  // Whether the thread is opening a file to read it. FUSE does not say, so this asks /proc, and
  // only while opens are frequent.
  bool IsOpening(pid_t thread);

  // Null drops what the thread has.
  void Put(pid_t thread, std::unique_ptr<File> file);

  // Null unless the thread has just looked that inode up.
  std::unique_ptr<File> Take(pid_t thread, uint64_t inode);

  // Drops those whose open never came.
  void Expire();

 private:
  struct Early {
    std::unique_ptr<File> file;
    Instant expiry;
  };

  std::atomic<int> guesses_left_ = 0;
  Mutex mutex_;
  std::map<pid_t, Early> files_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_EARLY_OPENS_H_
