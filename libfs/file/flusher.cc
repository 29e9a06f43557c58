#include "libfs/file/flusher.h"

#include <system_error>

#include "common/base/limits.h"
#include "common/base/time.h"
#include "common/threads/scheduler.h"
#include "common/threads/signals.h"
#include "libfs/file/open_file.h"

namespace kestrelfs::libfs {

Flusher::~Flusher() {
  stopping_ = true;
  ticker_.reset();
  workers_.clear();
}

void Flusher::Start() {
  if (started_.load(std::memory_order_relaxed)) return;
  const MutexLock lock(mutex_);
  const sigset_t previous = BlockOutsideSignals();  // The threads inherit that.
  try {
    if (!ticker_)
      ticker_.emplace(SystemScheduler(), Duration(kFlushDelay) / 8,
                      [this](const StopSignal&) { Tick(); });
    started_ = true;
  } catch (const std::system_error&) {
    started_ = false;
  }
  pthread_sigmask(SIG_SETMASK, &previous, nullptr);
}

void Flusher::Tick() {
  std::erase_if(workers_, [](const std::future<void>& worker) {
    return worker.wait_for(Duration::zero()) == std::future_status::ready;
  });
  std::vector<std::shared_ptr<OpenFile>> files;
  if (files_.dirty() > 0) files = files_.All();
  std::erase_if(files, [now = Now()](const auto& file) { return !file->ClaimIfDue(now); });
  const MutexLock lock(mutex_);
  for (std::shared_ptr<OpenFile>& file : files)
    queues_[file->group()].due.push_back(std::move(file));
  // Commits that run together share their syncs. Each queue gets one worker before any gets two.
  for (size_t added = 0; added < kMaxFlusherThreadsPerGroup; ++added) {
    for (auto& entry : queues_) {
      GroupQueue& queue = entry.second;
      if (queue.workers == kMaxFlusherThreadsPerGroup || queue.due.size() <= added) continue;
      if (workers_.size() == kMaxFlusherThreads) return;
      try {
        workers_.push_back(std::async(std::launch::async, [this, &queue] { Work(queue); }));
      } catch (const std::system_error&) {
        return;  // The next tick tries again.
      }
      ++queue.workers;
    }
  }
}

void Flusher::Work(GroupQueue& queue) {
  for (;;) {
    MutexLock lock(mutex_);
    if (queue.due.empty() || stopping_) {
      --queue.workers;
      return;
    }
    const std::shared_ptr<OpenFile> file = std::move(queue.due.front());
    queue.due.pop_front();
    lock.Unlock();
    file->FlushInBackground(stopping_);
  }
}

}  // namespace kestrelfs::libfs
