#include "libfs/async_queue.h"

#include <algorithm>
#include <system_error>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/signals.h"

namespace kestrelfs::libfs {

void AsyncJob::Stop(int error) {
  int none = 0;
  if (!stopped_by_.compare_exchange_strong(none, error)) return;
  if (Advance(State::kQueued, State::kEnded) || (kind_ != kBorrowing && Finish()))
    Fail(Error(error));
}

AsyncQueue::~AsyncQueue() {
  MutexLock lock(mutex_);
  closing_ = true;
  filled_.NotifyAll();
  const std::deque<AsyncJobPtr> waiting = std::exchange(waiting_, {});
  std::vector<std::thread> threads = std::exchange(threads_, {});
  lock.Unlock();
  for (const AsyncJobPtr& job : waiting) job->Stop(ECANCELED);
  for (std::thread& thread : threads) thread.join();
}

void AsyncQueue::Push(const AsyncJobPtr& job) {
  if (const absl::Status refusal = Enqueue(job); !refusal.ok()) {
    job->state_ = AsyncJob::State::kEnded;
    job->Fail(refusal);
  }
}

absl::Status AsyncQueue::Enqueue(const AsyncJobPtr& job) {
  if (inherited()) return Error(ECHILD, "a forked child needs an AsyncClient of its own");
  const MutexLock lock(mutex_);
  if (closing_) return Error(ECANCELED);
  if (waiting_.size() >= kMaxQueuedAsyncCalls)
    return Error(EAGAIN, Cat(kMaxQueuedAsyncCalls, " asynchronous calls are waiting already"));
  if (waiting_.size() >= idle_threads_ && threads_.size() < kMaxAsyncThreads) {
    try {
      threads_.emplace_back([this] { Work(); });
    } catch (const std::system_error& error) {
      if (threads_.empty()) return Error(EAGAIN, Cat("cannot start a thread: ", error.what()));
    }
  }
  waiting_.push_back(job);
  filled_.NotifyOne();
  return absl::OkStatus();
}

std::vector<AsyncJobPtr> AsyncQueue::TakeBatch() {
  std::vector<AsyncJobPtr> batch;
  const MutexLock lock(mutex_);
  for (size_t items = 0; !closing_ && (batch.empty() || !waiting_.empty());) {
    if (waiting_.empty()) {
      ++idle_threads_;
      filled_.Wait(mutex_);
      --idle_threads_;
      continue;
    }
    AsyncJob& next = *waiting_.front();
    if (!batch.empty() && (next.kind_ != batch.front()->kind_ || next.RunsAlone() ||
                           batch.front()->RunsAlone() || items + next.size_ > kMaxMergedAsyncItems))
      break;
    if (next.Advance(AsyncJob::State::kQueued, AsyncJob::State::kRunning)) {
      items += next.size_;
      batch.push_back(waiting_.front());
    }
    waiting_.pop_front();
  }
  return batch;
}

void AsyncQueue::Sweep() {
  std::vector<AsyncJobPtr> late;
  MutexLock lock(mutex_);
  const Instant now = Now();
  if (now < next_sweep_) return;
  next_sweep_ = now + kInterruptPeriod / 2;
  std::erase_if(waiting_, [&](const AsyncJobPtr& job) {
    if (job->deadline_ <= now) late.push_back(job);
    return job->deadline_ <= now || job->stopped_by() != 0;
  });
  lock.Unlock();
  for (const AsyncJobPtr& job : late) job->Stop(ETIMEDOUT);
}

void AsyncQueue::Work() {
  BlockOutsideSignals();
  for (std::vector<AsyncJobPtr> batch = TakeBatch(); !batch.empty(); batch = TakeBatch()) {
    auto all_stopped = [&] {
      Sweep();
      const Instant now = Now();
      for (const AsyncJobPtr& job : batch) {
        if (closing_ || job->deadline_ <= now) job->Stop(closing_ ? ECANCELED : ETIMEDOUT);
      }
      return std::ranges::all_of(batch,
                                 [](const AsyncJobPtr& job) { return job->stopped_by() != 0; });
    };
    if (!all_stopped()) {
      const InterruptScope scope(all_stopped);
      batch.front()->Run(batch);
    } else if (batch.front()->Finish()) {  // It borrows memory, and so is alone.
      batch.front()->Fail(Error(batch.front()->stopped_by()));
    }
    batch.clear();
  }
}

}  // namespace kestrelfs::libfs
