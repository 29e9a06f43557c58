#ifndef KESTRELFS_COMMON_THREADS_PERIODIC_H_
#define KESTRELFS_COMMON_THREADS_PERIODIC_H_

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

#include "common/base/time.h"

namespace kestrelfs {

// Tells threads to give up, and wakes those that sleep on it.
class StopSignal {
 public:
  void Stop() {
    {
      const std::lock_guard lock(mutex_);
      stopped_ = true;
    }
    wake_.notify_all();
  }

  bool stopped() const { return stopped_; }

  // Returns false if stopped.
  bool Sleep(Duration duration) {
    std::unique_lock lock(mutex_);
    return !wake_.wait_for(lock, duration, [this] { return stopped(); });
  }

 private:
  std::mutex mutex_;
  std::condition_variable wake_;
  std::atomic<bool> stopped_ = false;
};

// Runs a chore on a thread of its own, with a pause before each run, until destroyed. A long chore
// should watch the signal.
class Periodic {
 public:
  Periodic(Duration pause, std::function<void(const StopSignal&)> chore)
      : thread_([this, pause, chore = std::move(chore)] {
          while (stop_.Sleep(pause)) chore(stop_);
        }) {}

  ~Periodic() {
    stop_.Stop();
    thread_.join();
  }

 private:
  StopSignal stop_;
  std::thread thread_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_PERIODIC_H_
