#include "store/cache/retention.h"

#include <algorithm>
#include <utility>

namespace kestrelfs::store {

namespace {

// A hit holds for this long, unless readers want half as much as the cache holds before then.
constexpr std::chrono::minutes kHitLifetime{10};
constexpr std::chrono::seconds kWarmingPause{30};

}  // namespace

void Retention::NoteFrame(uint64_t bytes, std::span<const uint64_t> hit, bool warming) {
  const Instant now = clock_.Now();
  const MutexLock lock(mutex_);
  if (warming && std::exchange(warming_until_, now + kWarmingPause) < now) last_hits_.clear();
  if (!warming) wanted_bytes_ += bytes;
  for (const uint64_t segment : hit) last_hits_[segment] = {wanted_bytes_, now};
}

std::vector<uint64_t> Retention::Rank(std::span<const uint64_t> segments) {
  const Instant now = clock_.Now();
  const MutexLock lock(mutex_);
  for (auto next = last_hits_.begin(); next != last_hits_.end();) {
    const auto hit = next++;
    if (wanted_bytes_ - hit->second.wanted_bytes > limit_bytes_ / 2 ||
        now - hit->second.time > kHitLifetime)
      last_hits_.erase(hit);
  }
  std::vector<uint64_t> order;
  std::vector<uint64_t> in_use;
  for (const uint64_t segment : segments)
    (last_hits_.contains(segment) ? in_use : order).push_back(segment);
  order.insert(order.end(), in_use.rbegin(), in_use.rend());
  return order;
}

}  // namespace kestrelfs::store
