#include "rpc/round.h"

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <mutex>

#include "common/status.h"

namespace kestrelfs::rpc {

namespace {

class Collector : public ResultSink {
 public:
  explicit Collector(size_t size) : results_(size), missing_(size) {}

  void Deliver(size_t index, ResultPtr result) override {
    results_[index] = std::move(result);
    if (--missing_ > 0) return;
    // Passing through the mutex keeps the notification from slipping in before the wait.
    { const std::lock_guard lock(mutex_); }
    done_.notify_one();
  }

  std::vector<ResultPtr> Wait(const StopSignal* stop) {
    auto complete = [this] { return missing_ == 0; };
    std::unique_lock lock(mutex_);
    if (stop == nullptr) done_.wait(lock, complete);
    while (stop != nullptr && !done_.wait_for(lock, std::chrono::milliseconds(50), complete)) {
      if (stop->stopped()) {
        return {results_.size(),
                SharedFailure(Error(ESHUTDOWN, "the server is stopping"), v1::Result::UNSURE)};
      }
    }
    return std::move(results_);
  }

 private:
  std::vector<ResultPtr> results_;
  std::atomic<size_t> missing_;
  std::mutex mutex_;
  std::condition_variable done_;
};

}  // namespace

void Round::Add(Channel& channel, const v1::Op& op) {
  auto found = std::find_if(by_channel_.begin(), by_channel_.end(),
                            [&](const auto& entry) { return entry.first == &channel; });
  if (found == by_channel_.end()) found = by_channel_.insert(found, {&channel, {}});
  found->second.push_back({size_++, &op});
}

std::vector<ResultPtr> Round::Run(Instant deadline, const StopSignal* stop) {
  const auto collector = std::make_shared<Collector>(size_);
  for (const auto& [channel, ops] : by_channel_) channel->Send(ops, collector, deadline);
  return collector->Wait(stop);
}

ResultPtr Call(Channel& channel, const v1::Op& op, Instant deadline, const StopSignal* stop) {
  Round round;
  round.Add(channel, op);
  return round.Run(deadline, stop).front();
}

}  // namespace kestrelfs::rpc
