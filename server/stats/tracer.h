#ifndef KESTRELFS_SERVER_STATS_TRACER_H_
#define KESTRELFS_SERVER_STATS_TRACER_H_

#include <atomic>
#include <deque>

#include "absl/status/status.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/rules/records.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// Keeps every file operation until the one recorder fetches it. The MNode's role owns it.
// Thread-safe.
class Tracer {
 public:
  explicit Tracer(const Clock& clock) : clock_(clock) {}

  bool recording() const { return recorder_.load(std::memory_order_relaxed) != 0; }
  void Add(v1::Event event);
  // For an entry that has been renamed, or with null removed. It does nothing unless it records.
  void AddDeparture(KeyView key, const v1::Key* to);
  absl::Status Fetch(const v1::TraceOp& op, v1::Trace& trace);
  // Stops if the recorder has gone.
  void Expire();

 private:
  void Stop() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const Clock& clock_;
  std::atomic<uint64_t> recorder_ = 0;
  Mutex mutex_;
  Instant fetched_ ABSL_GUARDED_BY(mutex_);
  std::deque<v1::Event> events_ ABSL_GUARDED_BY(mutex_);
  size_t bytes_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t dropped_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_STATS_TRACER_H_
