// Hints to the scheduler and the allocator.
#ifndef KESTRELFS_COMMON_THREADS_TUNING_H_
#define KESTRELFS_COMMON_THREADS_TUNING_H_

#include <pthread.h>
#include <sched.h>

#include <cstdlib>

#include "common/base/limits.h"

namespace kestrelfs {

// For a thread that handles whatever has piled up. Once woken it takes an idle core at once, but no
// longer pushes aside the thread that woke it, which is about to add to the pile.
inline void LetWorkPileUp() {
  const sched_param none{};
  if (sched_getscheduler(0) == SCHED_OTHER)
    pthread_setschedparam(pthread_self(), SCHED_BATCH, &none);
}

// glibc returns freed memory to the kernel until it has once seen a large block freed, and faulting
// each batch in anew costs more than reading it. This shows it such a block. Unlike mallopt, it
// overrides no setting of the program's.
inline void KeepFreedMemory() {
  void* volatile block = std::malloc(8 * kMiB);
  std::free(block);
}

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_TUNING_H_
