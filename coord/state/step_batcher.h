#ifndef KESTRELFS_COORD_STATE_STEP_BATCHER_H_
#define KESTRELFS_COORD_STATE_STEP_BATCHER_H_

#include <memory>
#include <vector>

#include "common/rpc/round.h"
#include "common/threads/merge_queue.h"
#include "common/threads/periodic.h"
#include "coord/state/map_store.h"

namespace kestrelfs::coord {

// An operation, and the MNode group that it is for.
struct Addressed {
  uint32_t group;
  v1::Op op;
};

// Takes the transactions' steps to the MNodes in waves. A message and a sync cost far more than a
// step, so what turns up while one wave is out leaves together in the next. A lone step leaves at
// once. The MNodeClient owns it. Thread-safe: a thread of its own sends the waves.
class StepBatcher {
 public:
  StepBatcher(const MapStore& maps, Scheduler& scheduler);

  // Sends each operation once, and returns the results in order, as rpc::Round does.
  std::vector<rpc::ResultPtr> Send(std::vector<Addressed> ops, Instant deadline,
                                   const StopSignal& stop);

 private:
  struct Request {
    std::vector<Addressed> ops;
    Instant deadline;
    std::shared_ptr<rpc::ResultSink> sink;
  };
  class Wave;

  void Dispatch(std::vector<Request>& requests);

  const MapStore& maps_;
  Scheduler& scheduler_;
  MergeQueue<Request> requests_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_STATE_STEP_BATCHER_H_
