#ifndef KESTRELFS_SERVER_COLLECTOR_H_
#define KESTRELFS_SERVER_COLLECTOR_H_

#include <atomic>
#include <deque>
#include <mutex>

#include "common/limits.h"
#include "common/time.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// An MNode's load, epoch by epoch, as an even sample of its file operations. When an epoch's
// samples fill up, half of them go and the rate is halved, so the cost hardly grows with the load.
// Thread-safe.
class Collector {
 public:
  Collector() = default;
  explicit Collector(bool enabled) : enabled_(enabled) {}

  // Each operation draws a lot, and is a sample if that is wanted.
  static uint64_t DrawLot();
  bool Wants(uint64_t lot) const {
    return enabled_ && (lot & mask_.load(std::memory_order_relaxed)) == 0;
  }
  void Add(uint64_t lot, v1::Event sample);
  void CountRun(bool writes, uint64_t ops, Duration spent);

  void Tick(Duration period);
  void Report(bool reset, google::protobuf::RepeatedPtrField<v1::Epoch>& epochs);

 private:
  struct Runs {
    std::atomic<uint64_t> ops = 0;
    std::atomic<uint64_t> nanos = 0;
  };

  // These need mutex_. The first returns whether there were any.
  bool TakeInRuns();
  void StartEpoch();

  const bool enabled_ = false;
  std::atomic<uint64_t> mask_ = 0;  // One less than the stride.
  Runs reads_;
  Runs writes_;

  std::mutex mutex_;
  Instant started_ = Now();
  std::deque<v1::Epoch> epochs_{1};  // The present one last.
  std::vector<uint64_t> lots_;       // In step with its samples.
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_COLLECTOR_H_
