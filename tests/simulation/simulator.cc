#include "tests/simulation/simulator.h"

#include <algorithm>
#include <cstdlib>
#include <iostream>

#include "absl/strings/str_format.h"
#include "common/base/log.h"
#include "common/base/status.h"
#include "tests/simulation/coroutine.h"

namespace kestrelfs::simulation {

namespace {

using namespace std::chrono_literals;

// No schedule comes near these unless it hangs.
constexpr Duration kLongestRun = 10min;
constexpr uint64_t kMostTurns = 10'000'000;

// The mutexes' hooks have no other way to find it.
thread_local Simulator* running_simulator = nullptr;

}  // namespace

// A simulated thread. The simulator keeps it to the end, since timers may still name it.
class Simulator::Fiber {
 public:
  Fiber(Simulator& simulator, std::function<void()> body, const Group* group)
      : group(group), coroutine([this, &simulator, body = std::move(body)]() mutable {
          std::exchange(body, nullptr)();
          done = true;
          simulator.Wake(this);
        }) {}

  const Group* const group;
  bool done = false;
  size_t waits = 0;  // That have ended.
  bool timed_out = false;
  Coroutine coroutine;
};

Simulator::Simulator(uint64_t seed) : seed_(seed), random_(seed) {}
Simulator::~Simulator() = default;

Simulator* Simulator::Running() { return running_simulator; }

std::unique_ptr<Thread> Simulator::Start(std::function<void()> body, const Group* group) {
  class Joiner final : public Thread {
   public:
    Joiner(Simulator& simulator, Fiber& fiber) : simulator_(simulator), fiber_(fiber) {}
    ~Joiner() override {
      while (!fiber_.done) simulator_.Park(&fiber_);
    }

   private:
    Simulator& simulator_;
    Fiber& fiber_;
  };
  Fiber& fiber = *fibers_.emplace_back(std::make_unique<Fiber>(*this, std::move(body), group));
  ready_.push_back(&fiber);
  return std::make_unique<Joiner>(*this, fiber);
}

void Simulator::Run(std::function<void()> main) {
  const LogCapture capture([this](std::string_view line) { Note(line); });
  const std::unique_ptr<Thread> first = Start(std::move(main));
  for (uint64_t turns = 0; !fibers_.front()->done; ++turns) {
    if (now_ > kLongestRun || turns > kMostTurns) GiveUp("it never ends");
    if (ready_.empty()) {
      FireTimer();
      continue;
    }
    if (ready_.size() > 1) std::swap(ready_[Below(ready_.size())], ready_.back());
    Fiber& fiber = *ready_.back();
    ready_.pop_back();
    if (fiber.group != nullptr && fiber.group->paused_until > now_) {
      At(fiber.group->paused_until, [this, &fiber] { ready_.push_back(&fiber); });
      continue;
    }
    current_ = &fiber;
    running_simulator = this;
    fiber.coroutine.Resume();
    running_simulator = nullptr;
  }
  if (!std::ranges::all_of(fibers_, &Fiber::done)) GiveUp("a thread has outlived the first");
}

void Simulator::FireTimer() {
  if (timers_.empty()) GiveUp("all threads wait for each other");
  const Timer timer = timers_.top();
  timers_.pop();
  if (timer.fiber != nullptr && timer.fiber->waits != timer.wait_or_event) return;
  now_ = std::max(now_, timer.time);
  if (timer.fiber == nullptr) return std::exchange(events_[timer.wait_or_event], nullptr)();
  std::erase_if(parked_, [&](const auto& one) { return one.second == timer.fiber; });
  timer.fiber->timed_out = true;
  MakeReady(*timer.fiber);
}

void Simulator::MakeReady(Fiber& fiber) {
  ++fiber.waits;
  ready_.push_back(&fiber);
}

void Simulator::At(Duration time, std::function<void()> event) {
  timers_.push({time, next_order_++, nullptr, events_.size()});
  events_.push_back(std::move(event));
}

bool Simulator::Park(const void* key, Duration deadline) {
  Fiber& fiber = *current_;
  fiber.timed_out = false;
  if (key != nullptr) parked_.emplace_back(key, &fiber);
  if (deadline != Duration::max()) timers_.push({deadline, next_order_++, &fiber, fiber.waits});
  fiber.coroutine.Suspend();
  return !fiber.timed_out;
}

void Simulator::Wake(const void* key, bool all) {
  for (auto next = parked_.begin(); next != parked_.end();) {
    if (next->first != key) {
      ++next;
      continue;
    }
    MakeReady(*next->second);
    next = parked_.erase(next);
    if (!all) return;
  }
}

void Simulator::MaybePreempt() {
  if (!OneIn(preemption_)) return;
  // Now and then it stays off its core for as long as a message or a sync takes.
  if (OneIn(8)) return Sleep(Between(0ms, 3ms));
  ready_.push_back(current_);
  current_->coroutine.Suspend();
}

void Simulator::Note(std::string_view line) {
  absl::StrAppendFormat(&trace_, "%10d us  %s\n", now_ / 1us, std::string(line));
}

void Simulator::GiveUp(std::string_view cause) const {
  std::cerr << trace_ << "The simulation of seed " << seed_ << " is stuck: " << cause << "\n";
  std::abort();
}

}  // namespace kestrelfs::simulation
