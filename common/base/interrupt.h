#ifndef KESTRELFS_COMMON_BASE_INTERRUPT_H_
#define KESTRELFS_COMMON_BASE_INTERRUPT_H_

#include <chrono>
#include <functional>

#include "common/base/time.h"

namespace kestrelfs {

// How often a waiting thread asks whether it should give up.
inline constexpr std::chrono::milliseconds kInterruptPeriod{50};

// While it lives, LibFS calls on this thread ask `check` now and then. Once that has returned true,
// they all fail with EINTR instead of waiting. It belongs on the thread's stack, and an inner scope
// hides an outer one.
class InterruptScope {
 public:
  explicit InterruptScope(std::function<bool()> check);
  InterruptScope(const InterruptScope&) = delete;
  InterruptScope& operator=(const InterruptScope&) = delete;
  ~InterruptScope();

  // Marks a stretch in which the thread holds a lock that another LibFS call could want.
  class Locked {
   public:
    Locked();
    Locked(const Locked&) = delete;
    Locked& operator=(const Locked&) = delete;
    ~Locked();
  };

  // Whether a `check` may make LibFS calls of its own.
  static bool MayReenter();

  // Whether this thread has a scope, and so must wait in short steps.
  static bool Active();

  // Whether this thread should give up.
  static bool Poll();

 private:
  const std::function<bool()> check_;
  InterruptScope* const outer_;
  Instant next_check_ = Now() + kInterruptPeriod / 2;
  bool fired_ = false;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_INTERRUPT_H_
