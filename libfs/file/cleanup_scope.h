#ifndef KESTRELFS_LIBFS_FILE_TIDYING_SCOPE_H_
#define KESTRELFS_LIBFS_FILE_TIDYING_SCOPE_H_

#include "common/base/interrupt.h"

namespace kestrelfs::libfs {

// For calls that only tidy up. They run after an interruption too, so they have a short patience of
// their own, and a shorter one if a user is waiting for the interruption to take effect.
class TidyingScope {
 private:
  const Instant limit_ = Now() + std::chrono::milliseconds(InterruptScope::Poll() ? 250 : 1000);
  const InterruptScope scope_{[this] { return Now() > limit_; }};
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_TIDYING_SCOPE_H_
