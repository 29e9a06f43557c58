#ifndef KESTRELFS_SERVER_EXEC_WAIT_QUEUE_H_
#define KESTRELFS_SERVER_EXEC_WAIT_QUEUE_H_

#include <atomic>
#include <cstdint>
#include <vector>

#include "common/base/mutex.h"
#include "server/ops/task.h"

namespace kestrelfs::server {

// Tasks that wait for a lock's release or a new map. Any such event wakes them all. The Executor
// owns it. Thread-safe.
class WaitQueue {
 public:
  // Read this before the state that a task may have to wait on.
  uint64_t events() const { return events_; }

  // Keeps the tasks, unless an event has come since `events_seen`: then it hands them back.
  std::vector<Task> Park(std::vector<Task> tasks, uint64_t events_seen);

  std::vector<Task> WakeAll();

  // Refuses the tasks whose deadlines have passed.
  void Expire(Instant now);

 private:
  Mutex mutex_;
  std::atomic<uint64_t> events_ = 0;
  std::vector<Task> tasks_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_WAIT_QUEUE_H_
