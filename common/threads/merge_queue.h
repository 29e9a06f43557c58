#ifndef KESTRELFS_COMMON_THREADS_MERGE_QUEUE_H_
#define KESTRELFS_COMMON_THREADS_MERGE_QUEUE_H_

#include <algorithm>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "common/threads/tuning.h"

namespace kestrelfs {

// A bounded queue whose one thread takes all that has piled up and handles it as a batch. There is
// no timer: a lone item is handled at once, and batches form while the previous one is handled.
template <typename Item>
class MergeQueue {
 public:
  using Handler = std::function<void(std::vector<Item>&)>;

  MergeQueue(size_t capacity, size_t max_batch, Handler handler)
      : capacity_(capacity),
        max_batch_(max_batch),
        handler_(std::move(handler)),
        thread_([this] { Run(); }) {}
  ~MergeQueue() { Stop(); }

  // Takes the items, or leaves them all and returns false if the queue is full or stopped.
  bool Push(std::vector<Item>& items) {
    {
      const std::lock_guard lock(mutex_);
      if (stopping_ || queue_.size() >= capacity_) return false;
      std::move(items.begin(), items.end(), std::back_inserter(queue_));
    }
    items.clear();
    wake_.notify_one();
    return true;
  }

  bool Push(Item item) {
    std::vector<Item> items;
    items.push_back(std::move(item));
    return Push(items);
  }

  // Handles what is queued, then refuses more.
  void Stop() {
    {
      const std::lock_guard lock(mutex_);
      stopping_ = true;
    }
    wake_.notify_one();
    if (thread_.joinable()) thread_.join();
  }

 private:
  void Run() {
    LetWorkPileUp();
    for (std::vector<Item> batch;; batch.clear()) {
      {
        std::unique_lock lock(mutex_);
        wake_.wait(lock, [this] { return stopping_ || !queue_.empty(); });
        if (queue_.empty()) return;
        const auto end = queue_.begin() + std::min(queue_.size(), max_batch_);
        std::move(queue_.begin(), end, std::back_inserter(batch));
        queue_.erase(queue_.begin(), end);
      }
      handler_(batch);
    }
  }

  const size_t capacity_;
  const size_t max_batch_;
  const Handler handler_;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::deque<Item> queue_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_MERGE_QUEUE_H_
