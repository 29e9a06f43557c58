#include "coord/state/step_batcher.h"

#include <atomic>

#include "common/threads/notification.h"

namespace kestrelfs::coord {

namespace {

// A step may be waiting on its MNode for one that has yet to leave, so the next wave waits no
// longer than this.
constexpr std::chrono::milliseconds kWavePatience{3};

}  // namespace

// The steps that leave together. The batcher's thread fills it before they do, and the connector's
// then delivers their results.
class StepBatcher::Wave : public rpc::ResultSink {
 public:
  explicit Wave(Scheduler& scheduler) : landed_(scheduler) {}

  // Returns the index that stands for the request's result.
  size_t Expect(const std::shared_ptr<rpc::ResultSink>& sink, size_t index) {
    ++missing_;
    returns_.emplace_back(sink, index);
    return returns_.size() - 1;
  }

  void Deliver(size_t index, rpc::ResultPtr result) override {
    returns_[index].first->Deliver(returns_[index].second, std::move(result));
    if (--missing_ == 0) landed_.Notify();
  }

  void Await() { landed_.WaitFor(kWavePatience); }

 private:
  std::vector<std::pair<std::shared_ptr<rpc::ResultSink>, size_t>> returns_;
  std::atomic<size_t> missing_ = 0;
  Notification landed_;
};

StepBatcher::StepBatcher(const MapStore& maps, Scheduler& scheduler)
    : maps_(maps),
      scheduler_(scheduler),
      requests_(scheduler, SIZE_MAX, SIZE_MAX,
                [this](std::vector<Request>& requests) { Dispatch(requests); }) {}

std::vector<rpc::ResultPtr> StepBatcher::Send(std::vector<Addressed> ops, Instant deadline,
                                              const StopSignal& stop) {
  if (ops.empty()) return {};
  const auto collector = std::make_shared<rpc::ResultCollector>(scheduler_, ops.size());
  // Each of the coordinator's threads has one request at most, which bounds the queue.
  Require(requests_.Push({std::move(ops), deadline, collector}), "the batcher has stopped");
  return collector->Wait(&stop);
}

void StepBatcher::Dispatch(std::vector<Request>& requests) {
  const auto wave = std::make_shared<Wave>(scheduler_);
  const rpc::ViewPtr view = maps_.view();
  std::vector<rpc::Channel::TimedOp> steps;
  for (const Request& request : requests) {
    for (size_t i = 0; i < request.ops.size(); ++i) {
      const Addressed& item = request.ops[i];
      if (item.group >= view->groups()) {
        request.sink->Deliver(
            i, rpc::SharedFailure(Error(ESTALE, "the MNode group is gone"), v1::Result::RETRY));
        continue;
      }
      steps.push_back(
          {&view->mnode(item.group), {wave->Expect(request.sink, i), &item.op}, request.deadline});
    }
  }
  rpc::Channel::SendTogether(steps, wave);
  wave->Await();
}

}  // namespace kestrelfs::coord
