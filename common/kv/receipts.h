// Receipts make mutations idempotent.
//
// clang-format off
// Invariants:
//  - A mutation and its receipt commit together.
//  - A request runs only if it has no receipt and is not below its client's done_below.
//  - So a receipt may go once done_below has passed it, and a recalled request never runs.
// clang-format on
#ifndef KESTRELFS_COMMON_KV_RECEIPTS_H_
#define KESTRELFS_COMMON_KV_RECEIPTS_H_

#include <cstdint>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "common/kv/transaction.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::kv {

// A view of a receipts table for the length of one transaction, on that transaction's thread.
class Receipts {
 public:
  Receipts(Transaction& txn, Table table) : txn_(txn), table_(table) {}

  // If the request must not run, sets `result` to its answer and returns true.
  absl::StatusOr<bool> Replay(const v1::RequestId& id, v1::Result& result);

  void Store(const v1::RequestId& id, const v1::Result& result);

  // Gives the request's result, or else makes sure that it never runs and gives ECANCELED.
  absl::Status Recall(const v1::RequestId& id, v1::Result& result);

  // Call before the commit. Drops the receipts that clients are done with.
  void Trim(int64_t now_ns);

  // Forgets some of the clients that have been silent for kReceiptLifetime. Start with a `cursor`
  // of 0; it wraps around.
  absl::Status Expire(int64_t now_ns, uint64_t& cursor);

 private:
  void DropBelow(uint64_t client, uint64_t first, uint64_t end);

  Transaction& txn_;
  const Table table_;
  absl::flat_hash_map<uint64_t, uint64_t> stored_floors_;
  absl::flat_hash_map<uint64_t, uint64_t> new_floors_;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_RECEIPTS_H_
