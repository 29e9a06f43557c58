#include "tests/simulation/host.h"

namespace kestrelfs::simulation {

Host::Host(Simulator& simulator, std::string name)
    : simulator_(simulator),
      name_(std::move(name)),
      start_(simulator.Between(std::chrono::hours(24), std::chrono::hours(48))),
      rate_(0.99 + 0.001 * static_cast<double>(simulator.Below(21))) {}

Instant Host::Reading(Duration time) const {
  return start_ + Duration(static_cast<int64_t>(static_cast<double>(time.count()) * rate_));
}

void Host::SetClockRate(double rate) {
  const Instant before = Now();
  rate_ = rate;
  start_ += before - Now();
}

Duration Host::TimeOf(Instant time) const {
  if (time == Instant::max()) return Duration::max();
  // A little more, so that rounding never wakes a thread early.
  return Duration(static_cast<int64_t>(static_cast<double>((time - start_).count()) / rate_) + 8);
}

int64_t Host::WallNanos() const {
  constexpr std::chrono::years kSince1970{55};
  return (kSince1970 + (Now() - start_)).count();
}

bool Host::Wait(std::condition_variable& condition, std::mutex& held, Instant deadline) {
  held.unlock();
  const bool in_time = simulator_.Park(&condition, TimeOf(deadline));
  held.lock();
  return in_time;
}

bool Host::Acquire(sem_t& semaphore, Instant deadline) {
  while (sem_trywait(&semaphore) != 0) {
    if (!simulator_.Park(&semaphore, TimeOf(deadline))) return false;
  }
  return true;
}

void Host::Release(sem_t& semaphore) {
  sem_post(&semaphore);
  simulator_.Wake(&semaphore);
}

}  // namespace kestrelfs::simulation
