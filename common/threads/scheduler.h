#ifndef KESTRELFS_COMMON_THREADS_SCHEDULER_H_
#define KESTRELFS_COMMON_THREADS_SCHEDULER_H_

#include <semaphore.h>

#include <condition_variable>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>

#include "common/base/time.h"

namespace kestrelfs {

// A running thread. Destroying it waits for its end, so its owner first tells it to stop.
class Thread {
 public:
  virtual ~Thread() = default;
};

// A clock, with all else that decides the order of events: threads, waits and chance. Code that
// gets these only from here runs under a simulation just as it does on a machine. It outlives its
// users. Thread-safe.
class Scheduler : public Clock {
 public:
  enum class Policy {
    kNormal,
    kBatch,  // See LetWorkPileUp.
  };

  virtual std::unique_ptr<Thread> Start(std::function<void()> body, Policy policy) = 0;
  std::unique_ptr<Thread> Start(std::function<void()> body) {
    return Start(std::move(body), Policy::kNormal);
  }

  virtual void SleepUntil(Instant time) = 0;

  // Never 0.
  virtual uint64_t RandomId() = 0;

 private:
  friend class CondVar;
  friend class Semaphore;

  // What those two do. A deadline of Instant::max() is none.
  virtual bool Wait(std::condition_variable& condition, std::mutex& held, Instant deadline) = 0;
  virtual void Notify(std::condition_variable& condition, bool all) = 0;
  virtual bool Acquire(sem_t& semaphore, Instant deadline) = 0;
  virtual void Release(sem_t& semaphore) = 0;
};

// The operating system's. It has no state, and works in a forked child.
Scheduler& SystemScheduler();

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_SCHEDULER_H_
