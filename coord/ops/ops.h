// The coordinator's operations, one to a file. Their checks come in the order of Linux's.
#ifndef KESTRELFS_COORD_OPS_OPS_H_
#define KESTRELFS_COORD_OPS_OPS_H_

#include "absl/status/status.h"
#include "common/base/status.h"
#include "coord/txn/transaction.h"

namespace kestrelfs::coord::ops {

absl::Status Link(Transaction& txn);
absl::Status Rename(Transaction& txn);
absl::Status Rmdir(Transaction& txn);
absl::Status SetAttr(Transaction& txn);
absl::Status Unlink(Transaction& txn);

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_OPS_H_
