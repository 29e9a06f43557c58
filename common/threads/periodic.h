#ifndef KESTRELFS_COMMON_THREADS_PERIODIC_H_
#define KESTRELFS_COMMON_THREADS_PERIODIC_H_

#include <functional>
#include <memory>

#include "common/base/time.h"
#include "common/threads/notification.h"
#include "common/threads/scheduler.h"

namespace kestrelfs {

// Tells threads to give up, and wakes those that sleep on it. It outlives them. Thread-safe.
class StopSignal {
 public:
  explicit StopSignal(Scheduler& scheduler) : stop_(scheduler) {}

  void Stop() { stop_.Notify(); }
  bool stopped() const { return stop_.notified(); }

  // Returns false if stopped.
  bool Sleep(Duration duration) { return !stop_.WaitFor(duration); }

 private:
  Notification stop_;
};

// Runs a chore on a thread of its own, with a pause before each run, until destroyed. A long chore
// should watch the signal. Declare it after the members that the chore uses.
class Periodic {
 public:
  Periodic(Scheduler& scheduler, Duration pause, std::function<void(const StopSignal&)> chore)
      : stop_(scheduler), thread_(scheduler.Start([this, pause, chore = std::move(chore)] {
          while (stop_.Sleep(pause)) chore(stop_);
        })) {}

  ~Periodic() { stop_.Stop(); }

 private:
  StopSignal stop_;
  const std::unique_ptr<Thread> thread_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_PERIODIC_H_
