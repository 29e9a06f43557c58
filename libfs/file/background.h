#ifndef KESTRELFS_LIBFS_FILE_BACKGROUND_H_
#define KESTRELFS_LIBFS_FILE_BACKGROUND_H_

#include <atomic>
#include <deque>
#include <future>
#include <memory>
#include <system_error>
#include <utility>

#include "common/base/interrupt.h"

namespace kestrelfs::libfs {

// Work on a thread of its own, which is interrupted when its owner is, or loses interest. If no
// thread is to be had, the work runs in Get. Its owner calls it from one thread at a time, and
// keeps what the work borrows alive until it has destroyed the task.
template <typename Value>
class BackgroundTask {
 public:
  template <typename Work>
  explicit BackgroundTask(Work work) {
    auto run = [work = std::make_shared<Work>(std::move(work))] { return (*work)(); };
    try {
      result_ = std::async(std::launch::async, [this, run] {
        const InterruptScope scope([this] { return cancelled_.load(); });
        return run();
      });
    } catch (const std::system_error&) {
      result_ = std::async(std::launch::deferred, run);
    }
  }
  BackgroundTask(const BackgroundTask&) = delete;
  BackgroundTask& operator=(const BackgroundTask&) = delete;

  // Interrupts the work, and waits for its thread.
  ~BackgroundTask() { cancelled_ = true; }

  void Cancel() { cancelled_ = true; }

  // Waits up to kInterruptPeriod for the work to end.
  bool IsRunning() const {
    return result_.wait_for(kInterruptPeriod) == std::future_status::timeout;
  }

  // Waits until no thread is doing the work.
  void AwaitEnd() {
    while (result_.valid() && IsRunning()) {
      if (InterruptScope::Poll()) Cancel();
    }
  }

  // Waits for the result. Call it once at most.
  Value Get() {
    AwaitEnd();
    return result_.get();
  }

 private:
  std::atomic<bool> cancelled_ = false;
  std::future<Value> result_;
};

// Background tasks whose results are taken in order. One thread owns the queue, and bounds its
// length. All tasks are interrupted together, since each may take a moment to clean up.
template <typename Value>
class BackgroundQueue {
 public:
  BackgroundQueue() = default;
  BackgroundQueue(const BackgroundQueue&) = delete;
  BackgroundQueue& operator=(const BackgroundQueue&) = delete;
  ~BackgroundQueue() { Cancel(); }

  size_t size() const { return queue_.size(); }

  template <typename Work>
  void Push(Work work) {
    queue_.emplace_back(std::move(work));
  }

  // Waits for the oldest.
  Value Pop() {
    while (queue_.front().IsRunning()) {
      if (InterruptScope::Poll()) Cancel();
    }
    Value value = queue_.front().Get();
    queue_.pop_front();
    return value;
  }

  void Cancel() {
    for (BackgroundTask<Value>& work : queue_) work.Cancel();
  }

 private:
  std::deque<BackgroundTask<Value>> queue_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_BACKGROUND_H_
