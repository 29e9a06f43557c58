#ifndef KESTRELFS_COORD_STATE_QUOTAS_H_
#define KESTRELFS_COORD_STATE_QUOTAS_H_

#include <mutex>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/time.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::coord {

struct State;

// Shares each quota's room out among the MNodes, which then need not ask for each file.
// Invariants:
//  - What is used and what is spare, over all MNodes and all quotas inside one, stays within its
//    limits, unless those were lowered or files are on their way between MNodes.
//  - EDQUOT comes only after all that was spare has been taken back.
// Thread-safe.
class Quotas {
 public:
  using Turn = std::unique_lock<std::timed_mutex>;

  explicit Quotas(State& state) : state_(state) {}

  // EBUSY means that it may be sent again.
  absl::Status Run(const v1::QuotaOp& op, Instant deadline, v1::Result& result);

  // Whether a file that leaves quota `from` fits into `to`. Nobody else is given room until the
  // result is dropped, which the caller does once the MNodes have counted the move.
  absl::StatusOr<Turn> CheckMove(uint32_t from, uint32_t to, const v1::Usage& need,
                                 Instant deadline);

  // Drops the quota of a directory that is gone, if it had one.
  absl::Status Forget(uint64_t directory);

 private:
  enum class Survey { kLook, kCount, kTakeBack };
  // By quota, with all those inside it.
  using Sums = std::map<uint32_t, v1::Usage>;

  absl::Status Set(v1::Quota quota, Instant deadline, v1::Result& result);
  absl::Status Obtain(const v1::QuotaNeed& need, Instant deadline, v1::Result& result);
  // Covers the outermost quota around `id`. But for kLook, the sums include what is spare.
  absl::StatusOr<Sums> Measure(const v1::ClusterMap& map, uint32_t id, Survey survey,
                               Instant deadline);
  // The least room in `id` and those around it, leaving out `except` and those around that. It
  // takes back what is spare unless `wanted` fits without.
  absl::StatusOr<v1::Usage> FindRoom(uint32_t id, uint32_t except, const v1::Usage& wanted,
                                     Instant deadline);

  State& state_;
  std::timed_mutex mutex_;
  uint64_t survey_ = 0;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_STATE_QUOTAS_H_
