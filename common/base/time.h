#ifndef KESTRELFS_COMMON_BASE_TIME_H_
#define KESTRELFS_COMMON_BASE_TIME_H_

#include <algorithm>
#include <chrono>
#include <cstdint>

namespace kestrelfs {

using Duration = std::chrono::nanoseconds;
using Instant = std::chrono::steady_clock::time_point;

// The time, as it is passed to the servers and to the client's retry loop, so that a test can
// simulate it. It outlives its users. Thread-safe.
class Clock {
 public:
  virtual ~Clock() = default;

  // For deadlines and leases. It never goes back, and means nothing to another process.
  virtual Instant Now() const = 0;
  // Nanoseconds since 1970, for what is stored.
  virtual int64_t WallNanos() const = 0;
};

// The system's own clock, for code that only ever faces real sockets, disks and users.
inline Instant Now() { return std::chrono::steady_clock::now(); }

inline int64_t WallNanos() {
  return Duration(std::chrono::system_clock::now().time_since_epoch()).count();
}

inline Duration FromSeconds(double seconds) {
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double>(seconds));
}

inline timespec ToTimespec(Duration time) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(time);
  return {seconds.count(), (time - seconds).count()};
}

// The pauses between tries: none at first, then doubling up to a cap.
class Backoff {
 public:
  Duration Next() {
    const Duration pause = pause_;
    pause_ = std::clamp<Duration>(pause_ * 2, std::chrono::milliseconds(1), kLongest);
    return pause;
  }

 private:
  static constexpr std::chrono::milliseconds kLongest{200};
  Duration pause_{0};
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_TIME_H_
