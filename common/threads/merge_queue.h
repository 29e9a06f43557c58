#ifndef KESTRELFS_COMMON_THREADS_MERGE_QUEUE_H_
#define KESTRELFS_COMMON_THREADS_MERGE_QUEUE_H_

#include <algorithm>
#include <deque>
#include <functional>
#include <memory>
#include <vector>

#include "common/base/mutex.h"
#include "common/threads/cond_var.h"
#include "common/threads/scheduler.h"

namespace kestrelfs {

// A bounded queue whose one thread takes all that has piled up and handles it as a batch. There is
// no timer: a lone item is handled at once, and batches form while the previous one is handled.
// Any thread may push, and only the owner stops it.
template <typename Item>
class MergeQueue {
 public:
  using Handler = std::function<void(std::vector<Item>&)>;

  MergeQueue(Scheduler& scheduler, size_t capacity, size_t max_batch, Handler handler)
      : capacity_(capacity),
        max_batch_(max_batch),
        handler_(std::move(handler)),
        wake_(scheduler),
        thread_(scheduler.Start([this] { Run(); }, Scheduler::Policy::kBatch)) {}
  ~MergeQueue() { Stop(); }

  // Takes the items, or leaves them all and returns false if the queue is full or stopped.
  bool Push(std::vector<Item>& items) {
    {
      const MutexLock lock(mutex_);
      if (stopping_ || queue_.size() >= capacity_) return false;
      std::move(items.begin(), items.end(), std::back_inserter(queue_));
    }
    items.clear();
    wake_.NotifyOne();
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
      const MutexLock lock(mutex_);
      stopping_ = true;
    }
    wake_.NotifyOne();
    thread_.reset();
  }

 private:
  void Run() {
    for (std::vector<Item> batch;; batch.clear()) {
      {
        const MutexLock lock(mutex_);
        while (!stopping_ && queue_.empty()) wake_.Wait(mutex_);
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
  Mutex mutex_;
  CondVar wake_;
  std::deque<Item> queue_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::unique_ptr<Thread> thread_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_MERGE_QUEUE_H_
