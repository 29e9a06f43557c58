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
  if (size_ < kMaxWaitingOps) {
    size_ += tasks.size();
    for (Task& task : tasks) tasks_[task.wanted_key].push_back(std::move(task));
  } else {
    lock.Unlock();
    Replier().Refuse(tasks, Error(EBUSY, "too many operations wait for locks"));
  }
  return {};
}

std::vector<Task> WaitQueue::Wake(std::span<const std::string> keys) {
  std::vector<Task> woken;
  const MutexLock lock(mutex_);
  ++events_;
  for (const std::string& key : keys) {
    if (auto node = tasks_.extract(key))
      std::ranges::move(node.mapped(), std::back_inserter(woken));
  }
  size_ -= woken.size();
  return woken;
}

std::vector<Task> WaitQueue::WakeAll() {
  std::vector<Task> woken;
  const MutexLock lock(mutex_);
  ++events_;
  for (auto& [key, tasks] : std::exchange(tasks_, {}))
    std::ranges::move(tasks, std::back_inserter(woken));
  size_ = 0;
  return woken;
}

void WaitQueue::Expire(Instant now) {
  std::vector<Task> expired;
  MutexLock lock(mutex_);
  for (auto& [key, tasks] : tasks_) {
    const auto late = std::stable_partition(
        tasks.begin(), tasks.end(), [&](const Task& task) { return task.deadline() > now; });
    std::move(late, tasks.end(), std::back_inserter(expired));
    tasks.erase(late, tasks.end());
  }
  std::erase_if(tasks_, [](const auto& one) { return one.second.empty(); });
  size_ -= expired.size();
  lock.Unlock();
  if (expired.empty()) return;
  Replier().Refuse(expired,
                   Error(ETIMEDOUT, "still waiting for another server to finish a change"));
}

}  // namespace kestrelfs::server
