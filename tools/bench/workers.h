// What the workloads share.
#ifndef KESTRELFS_TOOLS_BENCH_WORKERS_H_
#define KESTRELFS_TOOLS_BENCH_WORKERS_H_

#include <algorithm>
#include <atomic>
#include <numeric>
#include <thread>
#include <vector>

#include "common/base/status.h"
#include "tools/bench/workloads.h"

namespace kestrelfs::bench {

inline double SecondsSince(Instant start) {
  return std::chrono::duration<double>(Now() - start).count();
}

// Runs `work` on several threads, and returns the first failure.
inline absl::Status OnThreads(size_t count, absl::FunctionRef<absl::Status(size_t thread)> work) {
  std::vector<absl::Status> statuses(count);
  std::vector<std::thread> threads;
  for (size_t i = 0; i < count; ++i) threads.emplace_back([&, i] { statuses[i] = work(i); });
  for (std::thread& thread : threads) thread.join();
  return FirstFailure(statuses);
}

// A stride of about 0.618 of the range scatters neighbours, and takes no memory.
inline uint64_t StrideOf(const Phase& phase) {
  uint64_t stride = phase.shuffle ? phase.count * 618 / 1000 : 1;
  while (std::gcd(stride, phase.count) != 1) ++stride;
  return stride;
}

// Hands out the phase's files to its threads, a batch at a time. It borrows the files and the
// phase. Thread-safe.
class BatchCursor {
 public:
  BatchCursor(const FileSet& files, const Phase& phase)
      : files_(files), phase_(phase), stride_(StrideOf(phase)) {}

  // Returns false when there are no more, unless `wrap` starts another epoch.
  bool Next(std::vector<Item>& items, bool wrap = false) {
    const uint64_t begin = next_.fetch_add(phase_.batch);
    if (!wrap && begin >= phase_.count) return false;
    items.resize(wrap ? phase_.batch : std::min<uint64_t>(phase_.batch, phase_.count - begin));
    for (size_t i = 0; i < items.size(); ++i) {
      files_.Describe(phase_.first + (begin + i) % phase_.count * stride_ % phase_.count, items[i]);
    }
    return true;
  }

  uint64_t taken() const { return std::min<uint64_t>(next_, phase_.count); }

 private:
  const FileSet& files_;
  const Phase& phase_;
  const uint64_t stride_;
  std::atomic<uint64_t> next_ = 0;
};

inline absl::StatusOr<Measurement> ForEachBatch(
    const FileSet& files, const Phase& phase, absl::FunctionRef<absl::Status(Target::Items)> work) {
  constexpr size_t kMaxTimedCalls = 1'000'000;  // Of a thread.
  BatchCursor cursor(files, phase);
  std::vector<std::vector<double>> times(phase.threads);
  const Instant start = Now();
  KFS_RETURN_IF_ERROR(OnThreads(phase.threads, [&](size_t thread) {
    std::vector<double> own;
    for (std::vector<Item> items; Now() - start < phase.limit && cursor.Next(items);) {
      const Instant called = phase.time_calls ? Now() : start;
      KFS_RETURN_IF_ERROR(work(items));
      if (phase.time_calls && own.size() < kMaxTimedCalls) own.push_back(SecondsSince(called));
    }
    times[thread] = std::move(own);
    return absl::OkStatus();
  }));
  Measurement measured{cursor.taken(), SecondsSince(start)};
  std::vector<double> all;
  for (const std::vector<double>& own : times) all.insert(all.end(), own.begin(), own.end());
  if (all.empty()) return measured;
  std::ranges::sort(all);
  measured.median_seconds = all[all.size() / 2];
  measured.p99_seconds = all[all.size() * 99 / 100];
  return measured;
}

inline absl::StatusOr<Measurement> ForEachItem(const FileSet& files, Phase phase,
                                               absl::FunctionRef<absl::Status(const Item&)> work) {
  phase.batch = 1;
  return ForEachBatch(files, phase, [&](Target::Items items) { return work(items.front()); });
}

inline absl::Status ReadChecked(Target& target, Target::Items items, const Phase& phase) {
  return target.Read(items, [&](const Item& item, std::string_view found) {
    return FileSet::Check(item, found, phase.check_every_byte);
  });
}

}  // namespace kestrelfs::bench

#endif  // KESTRELFS_TOOLS_BENCH_WORKERS_H_
