#ifndef KESTRELFS_COMMON_BASE_TIME_H_
#define KESTRELFS_COMMON_BASE_TIME_H_

#include <algorithm>
#include <chrono>
#include <cstdint>

namespace kestrelfs {

using Duration = std::chrono::nanoseconds;
using Instant = std::chrono::steady_clock::time_point;

inline Instant Now() { return std::chrono::steady_clock::now(); }

// Nanoseconds since 1970, for what is stored. Deadlines use Now().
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
