#ifndef KESTRELFS_SERVER_STATS_TRACER_H_
#define KESTRELFS_SERVER_STATS_TRACER_H_

#include <atomic>
#include <deque>
#include <mutex>

#include "absl/status/status.h"
#include "common/base/time.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// Keeps every file operation until the one recorder fetches it. Thread-safe.
class Tracer {
 public:
  bool recording() const { return recorder_.load(std::memory_order_relaxed) != 0; }
  void Add(v1::Event event);
  absl::Status Fetch(const v1::TraceOp& op, v1::Trace& trace);
  // Stops if the recorder has gone.
  void Expire();

 private:
  // Needs mutex_.
  void Stop();

  std::atomic<uint64_t> recorder_ = 0;
  std::mutex mutex_;
  Instant fetched_;
  std::deque<v1::Event> events_;
  size_t bytes_ = 0;
  uint64_t dropped_ = 0;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_STATS_TRACER_H_
