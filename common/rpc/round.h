#ifndef KESTRELFS_COMMON_RPC_ROUND_H_
#define KESTRELFS_COMMON_RPC_ROUND_H_

#include <atomic>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "common/rpc/channel.h"
#include "common/threads/periodic.h"
#include "common/threads/semaphore.h"

namespace kestrelfs::rpc {

// Gathers `size` results, at least one, for one thread that waits for them.
class ResultCollector : public ResultSink {
 public:
  ResultCollector(Scheduler& scheduler, size_t size)
      : clock_(scheduler), results_(size), missing_(size), done_(scheduler) {}

  void Deliver(size_t index, ResultPtr result) override;

  // If `stop` is raised or the thread is interrupted first, the results are all UNSURE.
  std::vector<ResultPtr> Wait(const StopSignal* stop);
  // Gives nothing if some are still missing at `limit`, and may then be called again.
  std::optional<std::vector<ResultPtr>> WaitUntil(Instant limit);

 private:
  const Clock& clock_;
  std::vector<ResultPtr> results_;  // Each is written once, before it leaves missing_.
  std::atomic<size_t> missing_;
  Semaphore done_;
};

// Sends operations to any number of servers at once, and waits for all the results. It lives on
// the stack of the thread that waits.
class Round {
 public:
  // Both must live until Run returns.
  // The first `limit` that a channel is given cuts its deadline short.
  void Add(Channel& channel, const v1::Op& op, Instant limit = Instant::max());

  // The results, in the order of Add. If `stop` is raised first, they are all UNSURE.
  std::vector<ResultPtr> Run(Instant deadline, const StopSignal* stop = nullptr);

 private:
  struct Share {
    Channel* channel;
    Instant limit;
    std::vector<IndexedOp> ops;
  };

  std::vector<Share> shares_;
  size_t size_ = 0;
};

// A round of one.
ResultPtr Call(Channel& channel, const v1::Op& op, Instant deadline,
               const StopSignal* stop = nullptr);

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_ROUND_H_
