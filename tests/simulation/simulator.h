#ifndef KESTRELFS_TESTS_SIMULATION_SIMULATOR_H_
#define KESTRELFS_TESTS_SIMULATION_SIMULATOR_H_

#include <cstdint>
#include <functional>
#include <memory>
#include <queue>
#include <random>
#include <string>
#include <string_view>
#include <vector>

#include "common/base/time.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::simulation {

// Runs many simulated threads on the one real thread that calls Run, in an order and on a clock
// that follow from the seed alone. Time stands still while a thread runs, and jumps to the next
// timer once all wait. A thread may lose its turn at any wait, and before it takes any mutex.
class Simulator {
 public:
  // The threads of one process, which can be paused together.
  struct Group {
    Duration paused_until{};
  };

  explicit Simulator(uint64_t seed);
  ~Simulator();

  // Runs `main` as the first thread, which must outlive all others. It ends the program, and names
  // the seed, if they deadlock or never finish.
  void Run(std::function<void()> main);

  // Since the start.
  Duration now() const { return now_; }

  uint64_t Random() { return random_(); }
  size_t Below(size_t limit) { return Random() % limit; }
  bool OneIn(size_t count) { return count != 0 && Below(count) == 0; }
  Duration Between(Duration least, Duration most) {
    return least + Duration(Below((most - least).count() + 1));
  }

  std::unique_ptr<Thread> Start(std::function<void()> body, const Group* group = nullptr);
  // Runs `event` between two threads' turns. It must not wait, or take a mutex.
  void At(Duration time, std::function<void()> event);

  // Waits for a Wake of `key`, and returns false if the deadline comes first.
  bool Park(const void* key, Duration deadline = Duration::max());
  void Wake(const void* key, bool all = true);
  void Sleep(Duration length) { Park(nullptr, now_ + length); }

  // Adds a line to the trace, with the time.
  void Note(std::string_view line);
  const std::string& trace() const { return trace_; }

  // For the mutexes' hooks: the simulator whose thread is running, if any.
  static Simulator* Running();
  void MaybePreempt();
  void WaitForLock(const void* lock) {
    ++lock_waiters_;
    Park(lock);
    --lock_waiters_;
  }
  void NoteUnlock(const void* lock) {
    if (lock_waiters_ > 0) Wake(lock);
  }

 private:
  class Fiber;

  struct Timer {
    Duration time;
    uint64_t order;
    // It wakes a fiber, unless that has been woken otherwise since, or runs an event.
    Fiber* fiber;
    size_t wait_or_event;

    bool operator>(const Timer& other) const {
      return time != other.time ? time > other.time : order > other.order;
    }
  };

  void MakeReady(Fiber& fiber);
  void FireTimer();
  [[noreturn]] void GiveUp(std::string_view cause) const;

  const uint64_t seed_;
  std::mt19937_64 random_;
  // One in so many chances to preempt a thread is taken.
  const size_t preemption_ = 4 << Below(5);
  Duration now_{};
  uint64_t next_order_ = 0;
  std::string trace_;

  std::vector<std::unique_ptr<Fiber>> fibers_;
  Fiber* current_ = nullptr;
  std::vector<Fiber*> ready_;
  std::vector<std::pair<const void*, Fiber*>> parked_;
  size_t lock_waiters_ = 0;
  std::priority_queue<Timer, std::vector<Timer>, std::greater<>> timers_;
  std::vector<std::function<void()>> events_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_SIMULATOR_H_
