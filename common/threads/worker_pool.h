#ifndef KESTRELFS_COMMON_THREADS_WORKER_POOL_H_
#define KESTRELFS_COMMON_THREADS_WORKER_POOL_H_

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace kestrelfs::coord {

// Runs jobs that block, on threads that it starts as they are needed.
class WorkerPool {
 public:
  WorkerPool(size_t max_threads, size_t max_queued)
      : max_threads_(max_threads), max_queued_(max_queued) {}
  // Waits for the running jobs, and drops the queued ones.
  ~WorkerPool();

  // Returns false if the queue is full.
  bool Run(std::function<void()> job);

 private:
  void Work();

  const size_t max_threads_;
  const size_t max_queued_;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::deque<std::function<void()>> jobs_;
  std::vector<std::thread> threads_;
  size_t idle_ = 0;
  bool stopping_ = false;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COMMON_THREADS_WORKER_POOL_H_
