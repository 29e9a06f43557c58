#ifndef KESTRELFS_COMMON_BASE_RANDOM_H_
#define KESTRELFS_COMMON_BASE_RANDOM_H_

#include <sys/random.h>

#include <cstdint>

#include "common/base/status.h"

namespace kestrelfs {

// Never 0. It comes from the kernel, so a forked child does not repeat its parent.
inline uint64_t RandomId() {
  uint64_t id = 0;
  while (id == 0) {
    Require(getrandom(&id, sizeof id, 0) >= 0 || errno == EINTR, "getrandom failed");
  }
  return id;
}

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_RANDOM_H_
