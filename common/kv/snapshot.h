#ifndef KESTRELFS_COMMON_KV_SNAPSHOT_H_
#define KESTRELFS_COMMON_KV_SNAPSHOT_H_

#include <vector>

#include "absl/functional/function_ref.h"
#include "common/base/mutex.h"
#include "common/kv/transaction.h"

namespace kestrelfs::kv {

// A database as it was at one moment. While it lasts, LMDB reuses none of its pages. Its readers
// own it, and may keep it after the database has ended it. Thread-safe: reads take turns.
class Snapshot {
 public:
  // Takes over the read transaction.
  Snapshot(const Stored& stored, Changes logged)
      : txn_(stored.txn),
        tables_(stored.tables),
        warmth_(stored.warmth),
        logged_(std::move(logged)) {}
  Snapshot(const Snapshot&) = delete;
  Snapshot& operator=(const Snapshot&) = delete;
  ~Snapshot() { End(); }

  // ESTALE after End.
  absl::Status Read(absl::FunctionRef<absl::Status(Transaction&)> body);

  // Its database calls this if it needs the room.
  void End();

 private:
  Mutex mutex_;
  MDB_txn* txn_ ABSL_GUARDED_BY(mutex_);
  const std::vector<unsigned> tables_;
  Warmth* const warmth_;  // The database's, which ends this before it goes.
  const Changes logged_;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_SNAPSHOT_H_
