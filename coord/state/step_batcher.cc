#include "coord/state/step_batcher.h"

#include <atomic>

namespace kestrelfs::coord {

namespace {

// A step may be waiting on its MNode for one that has yet to leave, so the next wave waits no
// longer than this.
constexpr std::chrono::milliseconds kWavePatience{3};

}  // namespace

class Courier::Wave : public rpc::ResultSink {
 public:
  // Returns the index that stands for the errand's result.
  size_t Expect(const std::shared_ptr<rpc::ResultSink>& sink, size_t index) {
    ++missing_;
    returns_.emplace_back(sink, index);
    return returns_.size() - 1;
  }

  void Deliver(size_t index, rpc::ResultPtr result) override {
    returns_[index].first->Deliver(returns_[index].second, std::move(result));
    if (--missing_ == 0) landed_.Stop();
  }

  void Await() { landed_.Sleep(kWavePatience); }

 private:
  std::vector<std::pair<std::shared_ptr<rpc::ResultSink>, size_t>> returns_;
  std::atomic<size_t> missing_ = 0;
  StopSignal landed_;
};

Courier::Courier(const rpc::Cluster& cluster)
    : cluster_(cluster),
      errands_(SIZE_MAX, SIZE_MAX, [this](std::vector<Errand>& errands) { Dispatch(errands); }) {}

std::vector<rpc::ResultPtr> Courier::Send(std::vector<Addressed> ops, Instant deadline,
                                          const StopSignal& stop) {
  if (ops.empty()) return {};
  const auto collector = std::make_shared<rpc::Collector>(ops.size());
  // Each of the coordinator's threads has one errand at most, which bounds the queue.
  Require(errands_.Push({std::move(ops), deadline, collector}), "the courier has stopped");
  return collector->Wait(&stop);
}

void Courier::Dispatch(std::vector<Errand>& errands) {
  const auto wave = std::make_shared<Wave>();
  const rpc::ViewPtr view = cluster_.view();
  std::vector<rpc::Channel::TimedOp> steps;
  for (const Errand& errand : errands) {
    for (size_t i = 0; i < errand.ops.size(); ++i) {
      const Addressed& item = errand.ops[i];
      if (item.group >= view->groups()) {
        errand.sink->Deliver(
            i, rpc::SharedFailure(Error(ESTALE, "the MNode group is gone"), v1::Result::RETRY));
        continue;
      }
      steps.push_back(
          {&view->mnode(item.group), {wave->Expect(errand.sink, i), &item.op}, errand.deadline});
    }
  }
  rpc::Channel::SendTogether(steps, wave);
  wave->Await();
}

}  // namespace kestrelfs::coord
