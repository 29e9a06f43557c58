#ifndef KESTRELFS_COMMON_BASE_METRICS_H_
#define KESTRELFS_COMMON_BASE_METRICS_H_

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstdint>
#include <functional>
#include <list>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/status.h"
#include "common/base/mutex.h"
#include "common/base/time.h"

namespace kestrelfs {

// Counts values by the power of two that they reach. Thread-safe.
class Histogram {
 public:
  static constexpr size_t kBuckets = 26;

  void Observe(uint64_t value, uint64_t times = 1) {
    const size_t bucket = value == 0 ? 0 : std::bit_width(value - 1);
    counts_[std::min(bucket, kBuckets - 1)].fetch_add(times, std::memory_order_relaxed);
    sum_.fetch_add(value * times, std::memory_order_relaxed);
  }
  // In microseconds.
  void Observe(Duration time, uint64_t times = 1) {
    Observe(static_cast<uint64_t>(time.count() / 1000), times);
  }

  // Of the values up to 2^bucket that no lower bucket has. The last one has all the rest.
  uint64_t count(size_t bucket) const { return counts_[bucket]; }
  uint64_t count() const;
  uint64_t sum() const { return sum_; }

 private:
  std::array<std::atomic<uint64_t>, kBuckets> counts_{};
  std::atomic<uint64_t> sum_ = 0;
};

// Adds the length of its scope to a histogram, by the system's clock.
class Stopwatch {
 public:
  explicit Stopwatch(Histogram& histogram) : histogram_(histogram) {}
  Stopwatch(const Stopwatch&) = delete;
  Stopwatch& operator=(const Stopwatch&) = delete;
  ~Stopwatch() { histogram_.Observe(Now() - start_); }

 private:
  Histogram& histogram_;
  const Instant start_ = Now();
};

// A process's figures and health at one moment. Names lack the prefix "kestrelfs_".
struct MetricsReport {
  using Labels = std::vector<std::pair<std::string, std::string>>;

  struct Sample {
    enum class Kind { kCounter, kGauge, kHistogram };

    Kind kind;
    std::string name;
    std::string help;
    Labels labels;
    double value = 0;  // Of a histogram, the sum.
    // Upper bounds, with the counts up to each. The last bound is infinite.
    std::vector<std::pair<double, uint64_t>> buckets;
  };

  void Counter(std::string name, std::string help, Labels labels, double value);
  void Gauge(std::string name, std::string help, Labels labels, double value);
  // `unit` is what 1 stands for in the histogram.
  void Distribution(std::string name, std::string help, Labels labels, const Histogram& histogram,
                    double unit);

  std::vector<Sample> samples;
  absl::Status health;
};

// The parts of a process that have something to report. It outlives their Sources. Thread-safe.
class Metrics {
 public:
  using Collector = std::function<void(MetricsReport&)>;

  // Registers a collector until it is destroyed, which waits for a report in progress. Declare it
  // after the members that the collector reads.
  class Source {
   public:
    Source(Metrics& metrics, Collector collector);
    Source(const Source&) = delete;
    Source& operator=(const Source&) = delete;
    ~Source();

   private:
    Metrics& metrics_;
    std::list<Collector>::iterator entry_;
  };

  // Runs the collectors on this thread, under the lock, so none may make or destroy a Source.
  MetricsReport Collect();

 private:
  Mutex mutex_;
  std::list<Collector> collectors_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_METRICS_H_
