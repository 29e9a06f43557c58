#ifndef KESTRELFS_SERVER_EXEC_WAIT_QUEUE_H_
#define KESTRELFS_SERVER_EXEC_WAIT_QUEUE_H_

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <map>
#include <span>
#include <string>
#include <vector>

#include "common/base/mutex.h"
#include "server/ops/task.h"

namespace kestrelfs::server {

// Tasks that wait. A lock's release wakes those that have met it, and a new map or the end of a
// pause wakes them all. The Executor owns it. Thread-safe.
class WaitQueue {
 public:
  // Read this before the state that a task may have to wait on.
  uint64_t events() const { return events_; }
  bool empty() const { return size_ == 0; }

  // Keeps the tasks, unless an event has come since `events_seen`: then it hands them back.
  std::vector<Task> Park(std::vector<Task> tasks, uint64_t events_seen);
  // The keys are encoded.
  std::vector<Task> Wake(std::span<const std::string> keys);
  std::vector<Task> WakeAll();
  // Refuses the tasks whose deadlines have passed.
  void Expire(Instant now);

 private:
  Mutex mutex_;
  std::atomic<uint64_t> events_ = 0;
  std::atomic<size_t> size_ = 0;
  std::map<std::string, std::vector<Task>> tasks_ ABSL_GUARDED_BY(mutex_);  // By wanted_key.
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_WAIT_QUEUE_H_
