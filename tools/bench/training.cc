#include <condition_variable>
#include <mutex>

#include "tools/bench/workers.h"

namespace kestrelfs::bench {

namespace {

// The files that were read and that no accelerator has taken.
class Prefetched {
 public:
  explicit Prefetched(size_t capacity) : capacity_(capacity) {}

  // These return false once it is closed.
  bool Reserve(size_t count) {
    std::unique_lock lock(mutex_);
    room_.wait(lock, [&] { return closed_ || reserved_ == 0 || reserved_ + count <= capacity_; });
    reserved_ += count;
    return !closed_;
  }

  bool Take(size_t count) {
    std::unique_lock lock(mutex_);
    // In turn, or one accelerator could starve while the others stay busy.
    const uint64_t needed = claimed_ += count;
    filled_.wait(lock, [&] { return closed_ || added_ >= needed; });
    reserved_ -= count;
    room_.notify_all();
    return !closed_;
  }

  void Add(size_t count) {
    const std::lock_guard lock(mutex_);
    added_ += count;
    if (added_ % kStepFiles < count) filled_.notify_all();
  }

  void Close() {
    const std::lock_guard lock(mutex_);
    closed_ = true;
    room_.notify_all();
    filled_.notify_all();
  }

  static constexpr size_t kStepFiles = 64;

 private:
  const size_t capacity_;
  std::mutex mutex_;
  std::condition_variable room_;
  std::condition_variable filled_;
  size_t reserved_ = 0;
  uint64_t added_ = 0;
  uint64_t claimed_ = 0;
  bool closed_ = false;
};

// The wait for the first step is start-up, and is not counted.
double RunAccelerator(Prefetched& prefetched, Duration limit) {
  constexpr std::chrono::milliseconds kStep{70};
  if (!prefetched.Take(Prefetched::kStepFiles)) return 0;
  const Instant start = Now();
  Duration busy{0};
  do {
    std::this_thread::sleep_for(kStep);
    busy += kStep;
  } while (prefetched.Take(Prefetched::kStepFiles) && Now() - start < limit);
  return std::chrono::duration<double>(busy).count() / SecondsSince(start);
}

}  // namespace

absl::StatusOr<double> Train(Target& target, const FileSet& files, const Phase& phase,
                             size_t accelerators) {
  Prefetched prefetched(2 * Prefetched::kStepFiles * accelerators);
  Dealer dealer(files, phase);
  std::vector<double> shares(accelerators);
  std::atomic<size_t> running = accelerators;
  KFS_RETURN_IF_ERROR(OnThreads(accelerators + phase.threads, [&](size_t thread) {
    absl::Status status;
    if (thread < accelerators) {
      shares[thread] = RunAccelerator(prefetched, phase.limit);
      if (--running > 0) return status;
    } else {
      for (std::vector<Item> items; status.ok() && prefetched.Reserve(phase.batch);) {
        dealer.Deal(items, /*wrap=*/true);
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
