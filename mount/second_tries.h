#ifndef KESTRELFS_MOUNT_SECOND_TRIES_H_
#define KESTRELFS_MOUNT_SECOND_TRIES_H_

#include <sys/types.h>

#include <cstdint>
#include <mutex>

#include "absl/container/flat_hash_map.h"

namespace kestrelfs::mount {

// The kernel answers ESTALE by walking the path again without its cache, but only once. FUSE does
// not mark the second try, so this follows the threads that are making one. Thread-safe.
class SecondTries {
 public:
  // The thread is about to be told ESTALE for `node`.
  void Expect(pid_t thread, uint64_t node);

  // The thread's walk has led to `node`, or with 0 to nothing.
  void Redirect(pid_t thread, uint64_t node);

  // Whether this request for `node` is a second try. Either way the thread's call is then over.
  bool Take(pid_t thread, uint64_t node);

 private:
  std::mutex mutex_;
  absl::flat_hash_map<pid_t, uint64_t> nodes_;
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_MOUNT_SECOND_TRIES_H_
