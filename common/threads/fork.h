// What a library with threads and sockets needs to survive fork().
#ifndef KESTRELFS_COMMON_THREADS_FORK_H_
#define KESTRELFS_COMMON_THREADS_FORK_H_

#include <atomic>
#include <cstdint>
#include <mutex>

#include "absl/base/thread_annotations.h"

namespace kestrelfs {

// Differs between a process and each of its ancestors that has called it. Never 0.
uint32_t ForkGeneration();

// Opens a non-blocking TCP socket, or returns -1 and sets errno. A forked child closes its copy
// without writing to it, so the parent's connection is neither disturbed nor kept alive.
int OpenPrivateSocket(int family);

// Call just before closing such a socket.
void ForgetPrivateSocket(int fd);

// Makes fork() wait, in every thread, while another library may hold a lock. It does not nest.
class NoForkScope {
 public:
  NoForkScope();

 private:
  const std::lock_guard<std::mutex> lock_;
};

// A mutex that a forked child finds unlocked, even if a thread that it did not inherit held it.
// What it guards may then be half changed, so its users also compare ForkGeneration().
class ABSL_LOCKABLE ForkSafeMutex {
 public:
  // NOLINTBEGIN(readability-identifier-naming)
  void lock() ABSL_EXCLUSIVE_LOCK_FUNCTION();
  void unlock() ABSL_UNLOCK_FUNCTION() { mutex_.unlock(); }
  // NOLINTEND(readability-identifier-naming)

 private:
  std::atomic<uint32_t> generation_ = ForkGeneration();
  std::mutex mutex_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_FORK_H_
