#ifndef KESTRELFS_LIBFS_ASYNC_QUEUE_H_
#define KESTRELFS_LIBFS_ASYNC_QUEUE_H_

#include <atomic>
#include <deque>
#include <memory>
#include <span>
#include <thread>
#include <vector>

#include "absl/status/status.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/threads/cond_var.h"
#include "common/threads/fork.h"

namespace kestrelfs::libfs {

class AsyncJob;
using AsyncJobPtr = std::shared_ptr<AsyncJob>;

// One asynchronous call. Its queue owns it. Thread-safe.
class AsyncJob {
 public:
  // Jobs of one kind may run as one batch, except those of this kind, which borrow memory.
  static constexpr int kBorrowing = 0;

  AsyncJob(int kind, size_t size, Instant deadline)
      : kind_(kind), size_(size), deadline_(deadline) {}
  virtual ~AsyncJob() = default;

  // Ends it with the errno: at once, or if it is running on borrowed memory, when that returns.
  void Stop(int error);

 protected:
  // Runs the jobs, which are all of this one's kind, and ends each for which Finish is true.
  virtual void Run(std::span<const AsyncJobPtr> batch) = 0;
  virtual void Fail(const absl::Status& cause) = 0;

  // True for exactly one caller, which must then report the outcome.
  bool Finish() { return Advance(State::kRunning, State::kEnded); }
  // The errno that Stop was given, or 0.
  int stopped_by() const { return stopped_by_; }
  size_t size() const { return size_; }

 private:
  friend class AsyncQueue;

  enum class State { kQueued, kRunning, kEnded };

  // Another job's silent server must not cost this one its deadline, nor delay its end.
  bool RunsAlone() const { return kind_ == kBorrowing || deadline_ != Instant::max(); }
  bool Advance(State from, State to) { return state_.compare_exchange_strong(from, to); }

  const int kind_;
  const size_t size_;
  const Instant deadline_;
  std::atomic<State> state_ = State::kQueued;
  std::atomic<int> stopped_by_ = 0;
};

// Runs jobs on a few threads, which it starts as they are needed. An AsyncClient owns it.
// Thread-safe.
class AsyncQueue {
 public:
  AsyncQueue() = default;
  // Cancels the jobs, and waits for the threads.
  ~AsyncQueue();

  // In a forked child it has no threads, and must not be destroyed.
  bool inherited() const { return generation_ != ForkGeneration(); }

  void Push(const AsyncJobPtr& job);

 private:
  absl::Status Enqueue(const AsyncJobPtr& job);
  void Work();
  // Empty once it is closing.
  std::vector<AsyncJobPtr> TakeBatch();
  // Ends the waiting jobs whose time is up. Jobs wait only while all threads are busy, so those
  // call it.
  void Sweep();

  const uint32_t generation_ = ForkGeneration();
  std::atomic<bool> closing_ = false;
  Mutex mutex_;
  CondVar filled_{SystemScheduler()};
  std::deque<AsyncJobPtr> waiting_ ABSL_GUARDED_BY(mutex_);
  std::vector<std::thread> threads_ ABSL_GUARDED_BY(mutex_);
  size_t idle_threads_ ABSL_GUARDED_BY(mutex_) = 0;
  Instant next_sweep_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_ASYNC_QUEUE_H_
