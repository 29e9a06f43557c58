#include "common/rpc/round.h"

#include <algorithm>

#include "common/base/interrupt.h"
#include "common/base/status.h"

namespace kestrelfs::rpc {

namespace {

constexpr Duration kLongestPollPeriod = 8 * kInterruptPeriod;

}  // namespace

void ResultCollector::Deliver(size_t index, ResultPtr result) {
  results_[index] = std::move(result);
  if (--missing_ == 0) done_.Release();
}

std::optional<std::vector<ResultPtr>> ResultCollector::WaitUntil(Instant limit) {
  if (!done_.TryAcquire(limit)) return std::nullopt;
  // TSan does not know sem_clockwait, but sees this load.
  Require(missing_ == 0, "a collector woke early");
  return std::move(results_);
}

std::vector<ResultPtr> ResultCollector::Wait(const StopSignal* stop) {
  auto give_up = [this](const absl::Status& cause) {
    return std::vector(results_.size(), SharedFailure(cause, v1::Result::UNSURE));
  };
  const bool polls = stop != nullptr || InterruptScope::Active();
  // It looks less often as the wait gets long: a machine may have thousands of waiting threads.
  for (Duration period = kInterruptPeriod;; period = std::min(period * 9 / 8, kLongestPollPeriod)) {
    if (auto results = WaitUntil(polls ? clock_.Now() + period : Instant::max()))
      return *std::move(results);
    if (stop != nullptr && stop->stopped())
      return give_up(Error(ESHUTDOWN, "the server is stopping"));
    if (InterruptScope::Poll()) return give_up(Error(EINTR));
  }
}

void Round::Add(Channel& channel, const v1::Op& op, Instant limit) {
  auto found = std::ranges::find(shares_, &channel, &Share::channel);
  if (found == shares_.end()) found = shares_.insert(found, {&channel, limit});
  found->ops.push_back({size_++, &op});
}

std::vector<ResultPtr> Round::Run(Instant deadline, const StopSignal* stop) {
  if (shares_.empty()) return {};
  const auto collector =
      std::make_shared<ResultCollector>(shares_.front().channel->scheduler(), size_);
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
