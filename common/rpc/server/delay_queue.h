#ifndef KESTRELFS_COMMON_RPC_SERVER_DELAY_QUEUE_H_
#define KESTRELFS_COMMON_RPC_SERVER_DELAY_QUEUE_H_

#include <functional>
#include <map>
#include <memory>
#include <utility>

#include "common/base/mutex.h"
#include "common/threads/cond_var.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::rpc {

// Runs work at its time, on a thread that it starts at its first use. The limits of the streams
// that the work has come on bound it. A server owns it. Thread-safe.
class DelayQueue {
 public:
  ~DelayQueue() { Stop(); }

  // After Stop, the work is dropped.
  void Add(Instant time, std::function<void()> work) {
    const MutexLock lock(mutex_);
    if (stopping_) return;
    if (thread_ == nullptr) thread_ = SystemScheduler().Start([this] { Run(); });
    if (queue_.empty() || time < queue_.begin()->first) wake_.NotifyOne();
    queue_.emplace(time, std::move(work));
  }

  // Waits for the work that is running, and drops the rest.
  void Stop() {
    MutexLock lock(mutex_);
    stopping_ = true;
    const auto dropped = std::exchange(queue_, {});
    const std::unique_ptr<Thread> thread = std::move(thread_);
    lock.Unlock();
    wake_.NotifyOne();
  }

 private:
  void Run() {
    for (MutexLock lock(mutex_); !stopping_;) {
      if (queue_.empty() || Now() < queue_.begin()->first) {
        wake_.WaitUntil(mutex_, queue_.empty() ? Instant::max() : queue_.begin()->first);
        continue;
      }
      std::function<void()> work = std::move(queue_.extract(queue_.begin()).mapped());
      lock.Unlock();
      std::exchange(work, nullptr)();
      lock.Lock();
    }
  }

  Mutex mutex_;
  CondVar wake_{SystemScheduler()};
  std::multimap<Instant, std::function<void()>> queue_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::unique_ptr<Thread> thread_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SERVER_DELAY_QUEUE_H_
