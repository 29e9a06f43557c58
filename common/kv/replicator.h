#ifndef KESTRELFS_COMMON_KV_REPLICATOR_H_
#define KESTRELFS_COMMON_KV_REPLICATOR_H_

#include "absl/status/status.h"
#include "common/base/status.h"
#include "common/kv/changes.h"
#include "common/kv/transaction.h"

namespace kestrelfs::kv {

// The primary cannot serve just now, and has done nothing.
inline constexpr int kNotServing = EHOSTDOWN;
// It stopped being the primary in the middle of a commit, which its successor may have.
inline constexpr int kCommitInDoubt = ENOLINK;

inline bool IsUnavailable(const absl::Status& status) {
  return ErrorNumber(status) == kNotServing || ErrorNumber(status) == kCommitInDoubt;
}

// Takes a primary's commits to its other replicas. The database only borrows it. One commit at a
// time goes through Stamp, Ship and Await, under the database's write lock, and the local disk
// works between the last two. Readers call CheckServing meanwhile, on any thread.
class Replicator {
 public:
  virtual ~Replicator() = default;

  // Succeeds only if no other replica can have committed anything newer.
  virtual absl::Status CheckServing() = 0;

  // Adds its own records to the transaction.
  virtual absl::Status Stamp(Transaction& txn, const Changes& staged) = 0;

  virtual absl::Status Ship(const Changes& staged) = 0;
  // Between Ship and Await: these have their stamp, and the next Ship is of them, unless the
  // primary has been deposed by then.
  virtual void ShipEarly(const Changes& next) = 0;

  // `local` is how the local disk fared. After kCommitInDoubt, CheckServing always fails.
  virtual absl::Status Await(const absl::Status& local) = 0;

  // The local disk has failed after all. Returns kCommitInDoubt.
  virtual absl::Status Resign(const absl::Status& cause) = 0;

  // For another replica that has read its records as of a transaction: whether that has committed,
  // and no later one had by then. EINPROGRESS if it may be committing now.
  virtual absl::StatusOr<bool> Confirm(Transaction& txn, uint64_t member, uint64_t index,
                                       uint64_t stamp) = 0;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_REPLICATOR_H_
