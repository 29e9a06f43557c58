// The coordinator's operations, one to a file. Their checks come in the order of Linux's.
#ifndef KESTRELFS_COORD_OPS_OPS_H_
#define KESTRELFS_COORD_OPS_OPS_H_

#include "absl/status/status.h"
#include "common/status.h"
#include "coord/transaction.h"

namespace kestrelfs::coord::ops {

absl::Status Link(Transaction& txn);
absl::Status Rename(Transaction& txn);
absl::Status Rmdir(Transaction& txn);
absl::Status SetAttr(Transaction& txn);
absl::Status Unlink(Transaction& txn);

// Changes the exception table, and moves the files that it affects.
absl::Status SetException(State& state, const v1::Op& op, Instant deadline);

// Completes the move that the cluster map announces, if any. Needs the whole namespace locked.
absl::Status FinishMove(State& state);

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_OPS_H_
