#include "common/threads/scheduler.h"

#include <thread>

#include "common/base/random.h"
#include "common/threads/tuning.h"

namespace kestrelfs {

namespace {

class SystemThread final : public Thread {
 public:
  SystemThread(std::function<void()> body, Scheduler::Policy policy)
      : thread_([body = std::move(body), policy] {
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
    std::unique_lock lock(held, std::adopt_lock);
    bool in_time = true;
    if (deadline == Instant::max()) {
      condition.wait(lock);  // NOLINT(bugprone-spuriously-wake-up-functions): the caller loops.
    } else {
      in_time = condition.wait_until(lock, deadline) == std::cv_status::no_timeout;
    }
    lock.release();
    return in_time;
  }

  void Notify(std::condition_variable& condition, bool all) override {
    all ? condition.notify_all() : condition.notify_one();
  }

  bool Acquire(sem_t& semaphore, Instant deadline) override {
    if (deadline == Instant::max()) return sem_wait(&semaphore) == 0;
    const timespec limit = ToTimespec(deadline.time_since_epoch());
    return sem_clockwait(&semaphore, CLOCK_MONOTONIC, &limit) == 0;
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
