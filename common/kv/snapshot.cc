#include "common/kv/snapshot.h"

#include <lmdb.h>

#include <utility>

#include "common/base/status.h"

namespace kestrelfs::kv {

absl::Status Snapshot::Read(absl::FunctionRef<absl::Status(Transaction&)> body) {
  const MutexLock lock(mutex_);
  if (txn_ == nullptr)
    return Error(ESTALE, "the server has given its snapshot up, for lack of room");
  Transaction txn({txn_, tables_, warmth_}, {&logged_}, nullptr);
  const absl::Status status = body(txn);
  return txn.status().ok() ? status : txn.status();
}

void Snapshot::End() {
  const MutexLock lock(mutex_);
  if (txn_ != nullptr) mdb_txn_abort(std::exchange(txn_, nullptr));
}

}  // namespace kestrelfs::kv
