#include "common/threads/scheduler.h"

#include <pthread.h>

#include <thread>

#include "common/base/random.h"
#include "common/threads/signals.h"
#include "common/threads/tuning.h"

// These wait by the steady clock. glibc has them from 2.30 on, and a wheel, which is built for an
// older one, finds out when it is loaded.
#if !__GLIBC_PREREQ(2, 30)
extern "C" {
[[gnu::weak]] int pthread_cond_clockwait(pthread_cond_t*, pthread_mutex_t*, clockid_t,
                                         const timespec*);
[[gnu::weak]] int sem_clockwait(sem_t*, clockid_t, const timespec*);
}
#endif

namespace kestrelfs {

namespace {

// Without a steady wait, setting the wall clock back makes a wait that has begun that much longer.
template <typename... Objects>
bool TimedWait(auto* steady_wait, auto* wall_wait, Instant deadline, Objects*... objects) {
  if (steady_wait != nullptr) {
    const timespec limit = ToTimespec(deadline.time_since_epoch());
    return steady_wait(objects..., CLOCK_MONOTONIC, &limit) == 0;
  }
  const timespec limit = ToTimespec(std::chrono::nanoseconds(WallNanos()) + (deadline - Now()));
  return wall_wait(objects..., &limit) == 0;
}

class SystemThread final : public Thread {
 public:
  SystemThread(std::function<void()> body, Scheduler::Policy policy)
      : thread_([body = std::move(body), policy] {
          const CrashStack stack;
          if (policy == Scheduler::Policy::kBatch) LetWorkPileUp();
          body();
        }) {}
  ~SystemThread() override { thread_.join(); }

 private:
  std::thread thread_;
};

class OperatingSystem final : public Scheduler {
 public:
  Instant Now() const override { return kestrelfs::Now(); }
  int64_t WallNanos() const override { return kestrelfs::WallNanos(); }
  uint64_t RandomId() override { return kestrelfs::RandomId(); }
  void SleepUntil(Instant time) override { std::this_thread::sleep_until(time); }

  std::unique_ptr<Thread> Start(std::function<void()> body, Policy policy) override {
    return std::make_unique<SystemThread>(std::move(body), policy);
  }

 private:
  bool Wait(std::condition_variable& condition, std::mutex& held, Instant deadline) override {
    if (deadline == Instant::max()) {
      // NOLINTNEXTLINE(bugprone-spuriously-wake-up-functions): the caller loops.
      return pthread_cond_wait(condition.native_handle(), held.native_handle()) == 0;
    }
    // The wall clock may have jumped ahead.
    return TimedWait(pthread_cond_clockwait, pthread_cond_timedwait, deadline,
                     condition.native_handle(), held.native_handle()) ||
           Now() < deadline;
  }

  void Notify(std::condition_variable& condition, bool all) override {
    all ? condition.notify_all() : condition.notify_one();
  }

  bool Acquire(sem_t& semaphore, Instant deadline) override {
    if (deadline == Instant::max()) return sem_wait(&semaphore) == 0;
    return TimedWait(sem_clockwait, sem_timedwait, deadline, &semaphore);
  }

  void Release(sem_t& semaphore) override { sem_post(&semaphore); }
};

// Threads may outlive main, and a fork during a lazy initialisation would leave the child waiting.
union Immortal {
  constexpr Immortal() : scheduler() {}
  ~Immortal() {}

  OperatingSystem scheduler;
};
constinit Immortal operating_system;

}  // namespace

Scheduler& SystemScheduler() { return operating_system.scheduler; }

}  // namespace kestrelfs
