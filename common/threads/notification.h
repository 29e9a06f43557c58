#ifndef KESTRELFS_COMMON_THREADS_NOTIFICATION_H_
#define KESTRELFS_COMMON_THREADS_NOTIFICATION_H_

#include <atomic>

#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/threads/cond_var.h"

namespace kestrelfs {

// An event that happens once, and that any number of threads may wait for. It outlives the call of
// Notify. Thread-safe.
class Notification {
 public:
  explicit Notification(Scheduler& scheduler) : clock_(scheduler), wake_(scheduler) {}

  void Notify() {
    {
      const MutexLock lock(mutex_);
      notified_ = true;
    }
    wake_.NotifyAll();
  }

  bool notified() const { return notified_; }

  // Returns whether it has happened.
  bool WaitFor(Duration patience) {
    const Instant deadline = clock_.Now() + patience;
    const MutexLock lock(mutex_);
    while (!notified() && wake_.WaitUntil(mutex_, deadline)) {
    }
    return notified();
  }

 private:
  const Clock& clock_;
  Mutex mutex_;
  CondVar wake_;
  std::atomic<bool> notified_ = false;  // Set under mutex_, and read without it.
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_NOTIFICATION_H_
