#include "server/exec/wait_queue.h"

#include <algorithm>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "server/exec/replier.h"

namespace kestrelfs::server {

std::vector<Task> WaitQueue::Park(std::vector<Task> tasks, uint64_t events_seen) {
  // A wait can be long, and nothing keeps these true meanwhile.
  for (Task& task : tasks) task.findings.clear();
  MutexLock lock(mutex_);
  if (events_ != events_seen) return tasks;
  if (tasks_.size() < kMaxWaitingOps) {
    std::move(tasks.begin(), tasks.end(), std::back_inserter(tasks_));
  } else {
    lock.Unlock();
    Replier().Refuse(tasks, Error(EBUSY, "too many operations wait for locks"));
  }
  return {};
}

std::vector<Task> WaitQueue::WakeAll() {
  const MutexLock lock(mutex_);
  ++events_;
  return std::exchange(tasks_, {});
}

void WaitQueue::Expire(Instant now) {
  MutexLock lock(mutex_);
  const auto late = std::stable_partition(tasks_.begin(), tasks_.end(),
                                          [&](const Task& task) { return task.deadline() > now; });
  const std::vector<Task> expired(std::make_move_iterator(late),
                                  std::make_move_iterator(tasks_.end()));
  tasks_.erase(late, tasks_.end());
  lock.Unlock();
  if (expired.empty()) return;
  Replier().Refuse(expired,
                   Error(ETIMEDOUT, "still waiting for the coordinator to finish a change"));
}

}  // namespace kestrelfs::server
