#include "libfs/file/publisher.h"

#include <system_error>

#include "common/base/limits.h"
#include "common/threads/signals.h"
#include "libfs/file/open_file.h"

namespace kestrelfs::libfs {

Publisher::~Publisher() {
  stopping_ = true;
  ticker_.reset();
  workers_.clear();
}

void Publisher::Start() {
  if (started_.load(std::memory_order_relaxed)) return;
  const std::lock_guard lock(mutex_);
  const sigset_t previous = BlockOutsideSignals();  // The threads inherit that.
  try {
    if (!ticker_)
      ticker_.emplace(Duration(kPublishDelay) / 8, [this](const StopSignal&) { Tick(); });
    started_ = true;
  } catch (const std::system_error&) {
    started_ = false;
  }
  pthread_sigmask(SIG_SETMASK, &previous, nullptr);
}

void Publisher::Tick() {
  std::erase_if(workers_, [](const std::future<void>& worker) {
    return worker.wait_for(Duration::zero()) == std::future_status::ready;
  });
  std::vector<std::shared_ptr<OpenFile>> files;
  if (files_.dirty() > 0) files = files_.All();
  std::erase_if(files, [now = Now()](const auto& file) { return !file->ClaimIfDue(now); });
  const std::lock_guard lock(mutex_);
  for (std::shared_ptr<OpenFile>& file : files)
    lanes_[file->group()].due.push_back(std::move(file));
  // Commits that run together share their syncs. Each lane gets one worker before any gets two.
  for (size_t added = 0; added < kMaxPublisherThreadsPerGroup; ++added) {
    for (auto& entry : lanes_) {
      Lane& lane = entry.second;
      if (lane.workers == kMaxPublisherThreadsPerGroup || lane.due.size() <= added) continue;
      if (workers_.size() == kMaxPublisherThreads) return;
      try {
        workers_.push_back(std::async(std::launch::async, [this, &lane] { Work(lane); }));
      } catch (const std::system_error&) {
        return;  // The next tick tries again.
      }
      ++lane.workers;
    }
  }
}

void Publisher::Work(Lane& lane) {
  for (;;) {
    std::unique_lock lock(mutex_);
    if (lane.due.empty() || stopping_) {
      --lane.workers;
      return;
    }
    const std::shared_ptr<OpenFile> file = std::move(lane.due.front());
    lane.due.pop_front();
    lock.unlock();
    file->Publish(stopping_);
  }
}

}  // namespace kestrelfs::libfs
