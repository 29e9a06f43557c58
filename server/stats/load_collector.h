#ifndef KESTRELFS_SERVER_STATS_LOAD_COLLECTOR_H_
#define KESTRELFS_SERVER_STATS_LOAD_COLLECTOR_H_

#include <atomic>
#include <deque>
#include <string>
#include <vector>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/path.h"
#include "common/base/time.h"
#include "common/threads/scheduler.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// One operation. It borrows its name.
struct Observation {
  v1::Event::Kind kind;
  KeyView key;  // Unused for FORWARD.
  uint32_t nanos = 0;
  uint32_t items = 0;
  bool whole = false;

  void Describe(v1::Event& event) const;
};

// An MNode's load, epoch by epoch, as an even sample of its file operations. When an epoch's
// samples fill up, half of them go and the rate is halved, so the cost hardly grows with the load.
// The MNode's role owns it. Thread-safe.
class LoadCollector {
 public:
  LoadCollector(Scheduler& scheduler, bool enabled) : scheduler_(scheduler), enabled_(enabled) {}

  // Each operation draws a lot, and is a sample if that is wanted.
  uint64_t DrawLot();
  bool Wants(uint64_t lot) const {
    return enabled_ && (lot & mask_.load(std::memory_order_relaxed)) == 0;
  }
  void Add(uint64_t lot, const Observation& sample);
  void CountRun(bool writes, uint64_t ops, Duration spent);

  void Tick(Duration period);
  void Report(bool reset, google::protobuf::RepeatedPtrField<v1::Epoch>& epochs);

 private:
  struct Runs {
    std::atomic<uint64_t> ops = 0;
    std::atomic<uint64_t> nanos = 0;
  };

  // Plain, so that keeping and dropping one costs no allocation.
  struct Sample {
    uint64_t lot;
    int64_t time_ns;
    Observation seen;  // Without its name.
    std::string name;
  };
  struct Epoch {
    v1::Epoch totals;
    std::vector<Sample> samples;
  };

  // Returns whether there were any.
  bool TakeInRuns() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void StartEpoch() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Scheduler& scheduler_;
  const bool enabled_;
  std::atomic<uint64_t> mask_ = 0;  // One less than the stride.
  Runs reads_;
  Runs writes_;

  Mutex mutex_;
  Instant started_ ABSL_GUARDED_BY(mutex_) = scheduler_.Now();
  std::deque<Epoch> epochs_ ABSL_GUARDED_BY(mutex_){1};  // The present one last.
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_STATS_LOAD_COLLECTOR_H_
