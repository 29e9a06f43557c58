#ifndef KESTRELFS_COMMON_RPC_ROUND_H_
#define KESTRELFS_COMMON_RPC_ROUND_H_

#include <semaphore.h>

#include <atomic>
#include <memory>
#include <utility>
#include <vector>

#include "common/threads/periodic.h"
#include "common/rpc/channel.h"

namespace kestrelfs::rpc {

// Gathers `size` results for one thread that waits for them.
class Collector : public ResultSink {
 public:
  explicit Collector(size_t size);
  Collector(const Collector&) = delete;
  Collector& operator=(const Collector&) = delete;
  ~Collector() override;

  void Deliver(size_t index, ResultPtr result) override;

  // If `stop` is raised or the thread is interrupted first, the results are all UNSURE.
  std::vector<ResultPtr> Wait(const StopSignal* stop);

 private:
  std::vector<ResultPtr> results_;
  std::atomic<size_t> missing_;
  sem_t done_;  // A condition variable would cost each wait a further system call.
};

// Sends operations to any number of servers at once, and waits for all the results.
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
