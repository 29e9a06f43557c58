#ifndef KESTRELFS_TESTS_SIMULATION_MAILBOX_H_
#define KESTRELFS_TESTS_SIMULATION_MAILBOX_H_

#include <deque>
#include <functional>
#include <memory>
#include <vector>

#include "tests/simulation/host.h"

namespace kestrelfs::simulation {

// Simulated threads of one host, which run what is posted to them. Senders share in owning it, so
// that they can post after it has stopped, to no effect.
class Mailbox : public std::enable_shared_from_this<Mailbox> {
 public:
  Mailbox(Host& host, size_t threads) : simulator_(host.simulator()) {
    for (size_t i = 0; i < threads; ++i) threads_.push_back(host.Start([this] { Work(); }));
  }

  void Post(std::function<void()> job) {
    if (stopped_) return;
    jobs_.push_back(std::move(job));
    simulator_.Wake(this, /*all=*/false);
  }

  void PostAfter(Duration delay, std::function<void()> job) {
    simulator_.At(simulator_.now() + delay,
                  [self = shared_from_this(), job = std::move(job)]() mutable {
                    self->Post(std::move(job));
                  });
  }

  // Waits for the running jobs, and drops the others. Whoever has made it must call this.
  void Stop() {
    stopped_ = true;
    simulator_.Wake(this);
    threads_.clear();
    jobs_.clear();
  }

 private:
  void Work() {
    while (!stopped_) {
      if (jobs_.empty()) {
        simulator_.Park(this);
        continue;
      }
      const std::function<void()> job = std::move(jobs_.front());
      jobs_.pop_front();
      job();
    }
  }

  Simulator& simulator_;
  bool stopped_ = false;
  std::deque<std::function<void()>> jobs_;
  std::vector<std::unique_ptr<Thread>> threads_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_MAILBOX_H_
