#ifndef KESTRELFS_MOUNT_EARLY_OPENS_H_
#define KESTRELFS_MOUNT_EARLY_OPENS_H_

#include <map>
#include <memory>
#include <mutex>

#include "common/time.h"
#include "kestrelfs/file.h"

namespace kestrelfs::mount {

// Files that the shortcut's lookup has opened for the open that is about to follow on the same
// thread, which then needs no request. Thread-safe.
class EarlyOpens {
 public:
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

  std::mutex mutex_;
  std::map<pid_t, Early> files_;
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_MOUNT_EARLY_OPENS_H_
