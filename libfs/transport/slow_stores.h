#ifndef KESTRELFS_LIBFS_TRANSPORT_SLOW_STORES_H_
#define KESTRELFS_LIBFS_TRANSPORT_SLOW_STORES_H_

#include <algorithm>
#include <cstdint>
#include <map>
#include <vector>

#include "common/base/mutex.h"
#include "common/base/time.h"

namespace kestrelfs::libfs {

// Knows how long a read usually waits, and which data nodes have lately made one wait far longer.
// A Transport owns it. Thread-safe.
class SlowStores {
 public:
  // The silence after which a read turns to another copy.
  Duration Patience() {
    const MutexLock lock(mutex_);
    return std::max<Duration>(3 * usual_, kLeastPatience);
  }

  // The usual silence rises at once and falls slowly, so a cluster that is slow all over does not
  // get each read twice.
  void NoteSilence(Duration silence) {
    const MutexLock lock(mutex_);
    usual_ = std::max(silence, usual_ - usual_ / 16);
  }

  // Each time that it is soon slow again, it is avoided for twice as long.
  void Mark(uint32_t store, Instant now) {
    const MutexLock lock(mutex_);
    Penalty& penalty = penalties_[store];
    if (now < penalty.until) return;
    penalty.length = now < penalty.until + 2 * penalty.length
                         ? std::min<Duration>(2 * penalty.length, kLongestPenalty)
                         : kFirstPenalty;
    penalty.until = now + penalty.length;
  }

  void AppendTo(std::vector<uint32_t>& stores, Instant now) {
    const MutexLock lock(mutex_);
    for (const auto& [store, penalty] : penalties_) {
      if (now < penalty.until) stores.push_back(store);
    }
  }

 private:
  static constexpr std::chrono::milliseconds kLeastPatience{10};
  static constexpr std::chrono::seconds kFirstPenalty{1};
  static constexpr std::chrono::seconds kLongestPenalty{32};

  struct Penalty {
    Instant until;
    Duration length{0};
  };

  Mutex mutex_;
  Duration usual_ ABSL_GUARDED_BY(mutex_) = kLeastPatience;
  std::map<uint32_t, Penalty> penalties_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_SLOW_STORES_H_
