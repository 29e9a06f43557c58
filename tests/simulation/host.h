#ifndef KESTRELFS_TESTS_SIMULATION_HOST_H_
#define KESTRELFS_TESTS_SIMULATION_HOST_H_

#include <string>

#include "common/threads/scheduler.h"
#include "tests/simulation/simulator.h"

namespace kestrelfs::simulation {

// One run of a process on a simulated machine, with a clock of its own. A crash only cuts it off
// from its disk and from the network, which is all that others could tell. Its owner then takes it
// down in good order.
class Host final : public Scheduler {
 public:
  // `name` is its address. Its clock starts anywhere, and is up to 1% slow or fast.
  Host(Simulator& simulator, std::string name);

  const std::string& name() const { return name_; }
  Simulator& simulator() const { return simulator_; }

  bool alive() const { return *alive_; }
  // For what may outlive the host.
  std::shared_ptr<const bool> life() const { return alive_; }
  void Crash() { *alive_ = false; }
  // As SIGSTOP does. Its clock goes on.
  void Pause(Duration length) { threads_.paused_until = simulator_.now() + length; }
  // For planted bugs.
  void SetClockRate(double rate);

  // The simulator's time at which this clock reaches `time`.
  Duration TimeOf(Instant time) const;

  Instant Now() const override { return Reading(simulator_.now()); }
  int64_t WallNanos() const override;
  using Scheduler::Start;
  std::unique_ptr<Thread> Start(std::function<void()> body, Policy) override {
    return simulator_.Start(std::move(body), &threads_);
  }
  void SleepUntil(Instant time) override { simulator_.Park(nullptr, TimeOf(time)); }
  uint64_t RandomId() override { return simulator_.Random() | 1; }

 private:
  Instant Reading(Duration time) const;

  bool Wait(std::condition_variable& condition, std::mutex& held, Instant deadline) override;
  void Notify(std::condition_variable& condition, bool all) override {
    simulator_.Wake(&condition, all);
  }
  bool Acquire(sem_t& semaphore, Instant deadline) override;
  void Release(sem_t& semaphore) override;

  Simulator& simulator_;
  const std::string name_;
  const std::shared_ptr<bool> alive_ = std::make_shared<bool>(true);
  Instant start_;
  double rate_;
  Simulator::Group threads_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_HOST_H_
