#ifndef KESTRELFS_COMMON_THREADS_WORKER_POOL_H_
#define KESTRELFS_COMMON_THREADS_WORKER_POOL_H_

#include <deque>
#include <functional>
#include <memory>
#include <vector>

#include "common/base/mutex.h"
#include "common/threads/cond_var.h"

namespace kestrelfs {

// Runs jobs that block, on threads that it starts as they are needed. Thread-safe.
class WorkerPool {
 public:
  WorkerPool(Scheduler& scheduler, size_t max_threads, size_t max_queued)
      : scheduler_(scheduler),
        max_threads_(max_threads),
        max_queued_(max_queued),
        wake_(scheduler) {}
  // Waits for the running jobs, and drops the queued ones.
  ~WorkerPool();

  // Returns false if the queue is full, or the pool is being destroyed.
  bool Run(std::function<void()> job);

 private:
  void Work();

  Scheduler& scheduler_;
  const size_t max_threads_;
  const size_t max_queued_;
  Mutex mutex_;
  CondVar wake_;
  std::deque<std::function<void()>> jobs_ ABSL_GUARDED_BY(mutex_);
  std::vector<std::unique_ptr<Thread>> threads_ ABSL_GUARDED_BY(mutex_);
  size_t idle_ ABSL_GUARDED_BY(mutex_) = 0;
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_WORKER_POOL_H_
