// Shares each quota's room out among the MNodes, which then need not ask for each file.
//
// clang-format off
// Invariants:
//  - Used and spare, summed over all MNodes and all quotas inside one, stay within its limits.
//  - The exceptions are limits that were lowered, and files on their way between MNodes.
//  - EDQUOT comes only after all that was spare has been taken back.
// clang-format on
#ifndef KESTRELFS_COORD_TXN_QUOTAS_H_
#define KESTRELFS_COORD_TXN_QUOTAS_H_

#include <map>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/time.h"
#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"
#include "coord/txn/lock_table.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::coord {

// The CoordinatorService owns it. Thread-safe: callers that change anything take turns.
class Quotas {
 public:
  using Turn = std::unique_ptr<LockTable::Ticket>;

  // `epoch` is the count of the coordinator's starts.
  Quotas(MapStore& maps, MNodeClient& mnodes, Scheduler& scheduler, uint64_t epoch)
      : maps_(maps), mnodes_(mnodes), epoch_(epoch), turns_(scheduler) {}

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

  absl::StatusOr<Turn> TakeTurn(Instant deadline);
  absl::Status Set(v1::Quota quota, Instant deadline, v1::Result& result);
  absl::Status Obtain(const v1::QuotaNeed& need, Instant deadline, v1::Result& result);
  // Covers the outermost quota around `id`. But for kLook, the sums include what is spare.
  absl::StatusOr<Sums> Measure(const v1::ClusterMap& map, uint32_t id, Survey survey,
                               Instant deadline);
  // The least room in `id` and those around it, leaving out `except` and those around that. It
  // takes back what is spare unless `wanted` fits without.
  absl::StatusOr<v1::Usage> FindRoom(uint32_t id, uint32_t except, const v1::Usage& wanted,
                                     Instant deadline);

  MapStore& maps_;
  MNodeClient& mnodes_;
  const uint64_t epoch_;
  LockTable turns_;      // It has one key.
  uint64_t survey_ = 0;  // Of whoever has the turn.
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_TXN_QUOTAS_H_
