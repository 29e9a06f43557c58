
#include <thread>

#include "common/base/mutex.h"
#include "common/threads/cond_var.h"
#include "common/threads/scheduler.h"
#include "tools/bench/workers.h"

namespace kestrelfs::bench {

namespace {

// Counts the files that were read and that no accelerator has taken. A reader calls Reserve and
// then Add, and an accelerator calls Take. Train owns it. Thread-safe.
class PrefetchQueue {
 public:
  explicit PrefetchQueue(size_t capacity) : capacity_(capacity) {}

  // These two wait, and return false once it is closed.
  bool Reserve(size_t count) {
    const MutexLock lock(mutex_);
    while (!closed_ && reserved_ != 0 && reserved_ + count > capacity_) room_.Wait(mutex_);
    reserved_ += count;
    return !closed_;
  }

  bool Take(size_t count) {
    const MutexLock lock(mutex_);
    // In turn, or one accelerator could starve while the others stay busy.
    const uint64_t needed = claimed_ += count;
    while (!closed_ && added_ < needed) filled_.Wait(mutex_);
    reserved_ -= count;
    room_.NotifyAll();
    return !closed_;
  }

  void Add(size_t count) {
    const MutexLock lock(mutex_);
    added_ += count;
    if (added_ % kStepFiles < count) filled_.NotifyAll();
  }

  void Close() {
    const MutexLock lock(mutex_);
    closed_ = true;
    room_.NotifyAll();
    filled_.NotifyAll();
  }

  static constexpr size_t kStepFiles = 400;

 private:
  const size_t capacity_;
  Mutex mutex_;
  CondVar room_{SystemScheduler()};
  CondVar filled_{SystemScheduler()};
  size_t reserved_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t added_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t claimed_ ABSL_GUARDED_BY(mutex_) = 0;
  bool closed_ ABSL_GUARDED_BY(mutex_) = false;
};

// The wait for the first step is start-up, and is not counted.
double RunAccelerator(PrefetchQueue& prefetched, Duration limit) {
  constexpr std::chrono::milliseconds kStep{224};
  if (!prefetched.Take(PrefetchQueue::kStepFiles)) return 0;
  const Instant start = Now();
  Duration busy{0};
  do {
    std::this_thread::sleep_for(kStep);
    busy += kStep;
  } while (prefetched.Take(PrefetchQueue::kStepFiles) && Now() - start < limit);
  return std::chrono::duration<double>(busy).count() / SecondsSince(start);
}

}  // namespace

absl::StatusOr<double> Train(Target& target, const FileSet& files, const Phase& phase,
                             size_t accelerators) {
  PrefetchQueue prefetched(2 * PrefetchQueue::kStepFiles * accelerators);
  BatchCursor cursor(files, phase);
  std::vector<double> shares(accelerators);
  std::atomic<size_t> running = accelerators;
  KFS_RETURN_IF_ERROR(OnThreads(accelerators + phase.threads, [&](size_t thread) {
    absl::Status status;
    if (thread < accelerators) {
      shares[thread] = RunAccelerator(prefetched, phase.limit);
      if (--running > 0) return status;
    } else {
      for (std::vector<Item> items; status.ok() && prefetched.Reserve(phase.batch);) {
        cursor.Next(items, /*wrap=*/true);
        status = ReadChecked(target, items, phase);
        prefetched.Add(items.size());
      }
    }
    prefetched.Close();
    return status;
  }));
  return *std::min_element(shares.begin(), shares.end());
}

}  // namespace kestrelfs::bench
