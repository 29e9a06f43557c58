#include "common/threads/worker_pool.h"

namespace kestrelfs {

WorkerPool::~WorkerPool() {
  MutexLock lock(mutex_);
  stopping_ = true;
  const std::vector<std::unique_ptr<Thread>> threads = std::move(threads_);
  lock.Unlock();
  wake_.NotifyAll();
}

bool WorkerPool::Run(std::function<void()> job) {
  {
    const MutexLock lock(mutex_);
    if (stopping_ || jobs_.size() >= max_queued_) return false;
    jobs_.push_back(std::move(job));
    if (jobs_.size() > idle_ && threads_.size() < max_threads_)
      threads_.push_back(scheduler_.Start([this] { Work(); }, Scheduler::Policy::kBatch));
  }
  wake_.NotifyOne();
  return true;
}

void WorkerPool::Work() {
  MutexLock lock(mutex_);
  for (;;) {
    ++idle_;
    while (!stopping_ && jobs_.empty()) wake_.Wait(mutex_);
    --idle_;
    if (stopping_) return;
    const std::function<void()> job = std::move(jobs_.front());
    jobs_.pop_front();
    lock.Unlock();
    job();
    lock.Lock();
  }
}

}  // namespace kestrelfs
