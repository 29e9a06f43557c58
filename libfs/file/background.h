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
// thread is to be had, the work runs in Get.
template <typename Value>
class Background {
 public:
  template <typename Work>
  explicit Background(Work work) {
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
  Background(const Background&) = delete;
  Background& operator=(const Background&) = delete;

  // Waits for the thread.
  ~Background() { cancelled_ = true; }

  void Cancel() { cancelled_ = true; }

  // Waits a moment for it.
  bool IsRunning() const {
    return result_.wait_for(kInterruptPeriod) == std::future_status::timeout;
  }

  // Call it once at most.
  Value Get() {
    while (IsRunning()) {
      if (InterruptScope::Poll()) Cancel();
    }
    return result_.get();
  }

 private:
  std::atomic<bool> cancelled_ = false;
  std::future<Value> result_;
};

// Background work whose results are taken in order, by one thread, which also bounds its length.
// All of it is interrupted together, since each piece may take a moment to tidy up.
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
    for (Background<Value>& work : queue_) work.Cancel();
  }

 private:
  std::deque<Background<Value>> queue_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_BACKGROUND_H_
