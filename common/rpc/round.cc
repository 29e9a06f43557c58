#include "common/rpc/round.h"

#include <algorithm>

#include "common/base/interrupt.h"
#include "common/base/status.h"

namespace kestrelfs::rpc {

Collector::Collector(size_t size) : results_(size), missing_(size) {
  sem_init(&done_, 0, size == 0 ? 1 : 0);
}

Collector::~Collector() { sem_destroy(&done_); }

void Collector::Deliver(size_t index, ResultPtr result) {
  results_[index] = std::move(result);
  if (--missing_ == 0) sem_post(&done_);
}

std::vector<ResultPtr> Collector::Wait(const StopSignal* stop) {
  auto pause = [&] {
    if (stop == nullptr && !InterruptScope::Active()) return sem_wait(&done_);
    const timespec limit = ToTimespec((Now() + kInterruptPeriod).time_since_epoch());
    return sem_clockwait(&done_, CLOCK_MONOTONIC, &limit);
  };
  auto give_up = [this](const absl::Status& cause) {
    return std::vector(results_.size(), SharedFailure(cause, v1::Result::UNSURE));
  };
  while (pause() != 0) {
    if (stop != nullptr && stop->stopped())
      return give_up(Error(ESHUTDOWN, "the server is stopping"));
    if (InterruptScope::Poll()) return give_up(Error(EINTR));
  }
  // TSan does not know sem_clockwait, but sees this load.
  Require(missing_ == 0, "a collector woke early");
  return std::move(results_);
}

void Round::Add(Channel& channel, const v1::Op& op, Instant limit) {
  auto found = std::ranges::find(shares_, &channel, &Share::channel);
  if (found == shares_.end()) found = shares_.insert(found, {&channel, limit});
  found->ops.push_back({size_++, &op});
}

std::vector<ResultPtr> Round::Run(Instant deadline, const StopSignal* stop) {
  const auto collector = std::make_shared<Collector>(size_);
  for (const Share& share : shares_)
    share.channel->Send(share.ops, collector, std::min(deadline, share.limit));
  return collector->Wait(stop);
}

ResultPtr Call(Channel& channel, const v1::Op& op, Instant deadline, const StopSignal* stop) {
  Round round;
  round.Add(channel, op);
  return round.Run(deadline, stop).front();
}

}  // namespace kestrelfs::rpc
