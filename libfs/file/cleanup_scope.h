#ifndef KESTRELFS_LIBFS_FILE_CLEANUP_SCOPE_H_
#define KESTRELFS_LIBFS_FILE_CLEANUP_SCOPE_H_

#include "common/base/interrupt.h"
#include "common/base/time.h"

namespace kestrelfs::libfs {

// For calls that only clean up. They run after an interruption too, so they have a short patience
// of their own, and a shorter one if a user is waiting for the interruption to take effect. It
// lives on the stack of the thread that makes the calls.
class CleanupScope {
 private:
  const Instant limit_ = Now() + std::chrono::milliseconds(InterruptScope::Poll() ? 250 : 1000);
  const InterruptScope scope_{[this] { return Now() > limit_; }};
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_CLEANUP_SCOPE_H_
