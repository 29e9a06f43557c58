#include "libfs/publisher.h"

#include <system_error>

#include "common/limits.h"
#include "common/signals.h"
#include "libfs/open_file.h"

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
  std::unique_lock lock(mutex_);
  due_.insert(due_.end(), std::move_iterator(files.begin()), std::move_iterator(files.end()));
  size_t wanted = due_.size();
  lock.unlock();
  // Their syncs are shared, and a file whose server is away holds up only one of them.
  try {
    for (; wanted > 0 && workers_.size() < kMaxPublisherThreads; --wanted)
      workers_.push_back(std::async(std::launch::async, [this] { Work(); }));
  } catch (const std::system_error&) {
    Work();
  }
}

void Publisher::Work() {
  for (;;) {
    std::unique_lock lock(mutex_);
    if (due_.empty() || stopping_) return;
    const std::shared_ptr<OpenFile> file = std::move(due_.front());
    due_.pop_front();
    lock.unlock();
    file->Publish(stopping_);
  }
}

}  // namespace kestrelfs::libfs
