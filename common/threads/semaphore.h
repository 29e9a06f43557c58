#ifndef KESTRELFS_COMMON_THREADS_SEMAPHORE_H_
#define KESTRELFS_COMMON_THREADS_SEMAPHORE_H_

#include <semaphore.h>

#include "common/threads/scheduler.h"

namespace kestrelfs {

// A semaphore on a scheduler. For a single hand-over, it costs a system call less than a CondVar.
// The thread that has acquired it may destroy it at once. Thread-safe.
class Semaphore {
 public:
  explicit Semaphore(Scheduler& scheduler) : scheduler_(scheduler) { sem_init(&count_, 0, 0); }
  Semaphore(const Semaphore&) = delete;
  Semaphore& operator=(const Semaphore&) = delete;
  ~Semaphore() { sem_destroy(&count_); }

  void Release() { scheduler_.Release(count_); }

  // Returns false at the deadline, or if a signal comes first.
  bool TryAcquire(Instant deadline) { return scheduler_.Acquire(count_, deadline); }
  void Acquire() {
    while (!TryAcquire(Instant::max())) {
    }
  }

 private:
  Scheduler& scheduler_;
  sem_t count_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_SEMAPHORE_H_
