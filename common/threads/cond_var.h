#ifndef KESTRELFS_COMMON_THREADS_COND_VAR_H_
#define KESTRELFS_COMMON_THREADS_COND_VAR_H_

#include <condition_variable>

#include "common/base/mutex.h"
#include "common/threads/scheduler.h"

namespace kestrelfs {

// A condition variable on a scheduler. A wait may end without a notification, so it goes in a loop
// that tests the condition. Thread-safe.
class CondVar {
 public:
  explicit CondVar(Scheduler& scheduler) : scheduler_(scheduler) {}

  void Wait(Mutex& mutex) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) { WaitUntil(mutex, Instant::max()); }
  // Returns false once the deadline has passed.
  bool WaitUntil(Mutex& mutex, Instant deadline) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    return scheduler_.Wait(condition_, mutex.mutex_, deadline);
  }

  void NotifyOne() { scheduler_.Notify(condition_, /*all=*/false); }
  void NotifyAll() { scheduler_.Notify(condition_, /*all=*/true); }

 private:
  Scheduler& scheduler_;
  std::condition_variable condition_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_COND_VAR_H_
