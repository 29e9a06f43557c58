#include "server/exec/wait_queue.h"

#include <algorithm>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::server {

std::vector<Task> WaitQueue::Park(std::vector<Task> tasks, uint64_t events_seen) {
  // A wait can be long, and nothing keeps these true meanwhile.
  for (Task& task : tasks) task.findings.clear();
  std::unique_lock lock(mutex_);
  if (events_ != events_seen) return tasks;
  if (tasks_.size() < kMaxWaitingOps) {
    std::move(tasks.begin(), tasks.end(), std::back_inserter(tasks_));
  } else {
    lock.unlock();
    Replier().Refuse(tasks, Error(EBUSY, "too many operations wait for locks"));
  }
  return {};
}

std::vector<Task> WaitQueue::WakeAll() {
  const std::lock_guard lock(mutex_);
  ++events_;
  return std::exchange(tasks_, {});
}

void WaitQueue::Expire() {
  std::unique_lock lock(mutex_);
  const Instant now = Now();
  const auto late = std::stable_partition(tasks_.begin(), tasks_.end(),
                                          [&](const Task& task) { return task.deadline() > now; });
  const std::vector<Task> expired(std::make_move_iterator(late),
                                  std::make_move_iterator(tasks_.end()));
  tasks_.erase(late, tasks_.end());
  lock.unlock();
  if (expired.empty()) return;
  Replier().Refuse(expired,
                   Error(ETIMEDOUT, "still waiting for the coordinator to finish a change"));
}

}  // namespace kestrelfs::server
