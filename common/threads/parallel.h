#ifndef KESTRELFS_COMMON_THREADS_PARALLEL_H_
#define KESTRELFS_COMMON_THREADS_PARALLEL_H_

#include <atomic>
#include <future>
#include <vector>

#include "absl/functional/function_ref.h"
#include "common/base/interrupt.h"
#include "common/base/status.h"

namespace kestrelfs {

// Runs `work` for each index below `count`, on up to `threads` threads beside the caller, which
// waits and calls `tick` now and then. The first failure, or an interruption, stops the rest.
inline absl::Status InParallel(
    size_t count, size_t threads, absl::FunctionRef<absl::Status(size_t)> work,
    absl::FunctionRef<void()> tick = [] {}) {
  std::atomic<size_t> next = 0;
  std::atomic<bool> stopping = false;
  absl::Status failure;
  auto fail = [&](const absl::Status& status) {
    if (!status.ok() && !stopping.exchange(true)) failure = status;
  };
  auto run = [&] {
    const InterruptScope scope([&] { return stopping.load(); });
    for (size_t index = next++; index < count && !stopping; index = next++) fail(work(index));
  };
  {
    std::vector<std::future<void>> workers;
    for (size_t i = 0; i < std::min(count, threads); ++i)
      workers.push_back(std::async(std::launch::async | std::launch::deferred, run));
    for (std::future<void>& worker : workers) {
      while (worker.wait_for(kInterruptPeriod) == std::future_status::timeout) {
        tick();
        if (InterruptScope::Poll()) fail(Error(EINTR));
      }
      worker.get();
    }
  }
  return failure;
}

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_PARALLEL_H_
