// Two-phase commit over MNodes.
//
// clang-format off
// Invariants:
//  - A key is locked durably on its owner before it is judged, invalidated or changed.
//  - Nothing reads it until the transaction has finished there.
//  - A prepare is never sent twice. If its answer is lost, the transaction aborts.
//  - The decision holds every change, so recovery needs nothing from the first phase.
//  - Without a decision the transaction has aborted, and the next FenceOp releases its locks.
//  - The coordinator's own locks are held until every MNode has applied the decision.
// clang-format on
#ifndef KESTRELFS_COORD_TXN_TRANSACTION_H_
#define KESTRELFS_COORD_TXN_TRANSACTION_H_

#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/fault_hook.h"
#include "coord/state/journal.h"
#include "coord/state/mnode_client.h"
#include "coord/txn/lock_table.h"
#include "coord/txn/path_locker.h"
#include "coord/txn/quotas.h"

namespace kestrelfs::coord {

// One operation's transaction. Destroying it applies it on the MNodes if it has committed, and
// aborts it if not. It lives on the stack of a worker, which waits in its calls. The operations in
// coord/ops see nothing else.
class Transaction {
 public:
  // What all transactions run on. The CoordinatorService owns them.
  struct Parts {
    const Clock& clock;
    MapStore& maps;
    MNodeClient& mnodes;
    Journal& journal;
    LockTable& locks;
    KnownDirectories& directories;
    Quotas& quotas;
    const security::Authority& authority;
    const FaultHook& faults;
    LockTable::Mode parent_locks;
  };

  Transaction(const Parts& parts, const v1::Op& op, Instant deadline, v1::Result& result);
  Transaction(const Transaction&) = delete;
  Transaction& operator=(const Transaction&) = delete;
  ~Transaction();

  const v1::Op& op() const { return op_; }
  const Caller& caller() const { return caller_; }
  int64_t now_ns() const { return parts_.clock.WallNanos(); }
  v1::Result& result() { return result_; }

  // What the operation's own path, base or handle names.
  PathLocker::Path PathOfOp(Follow follow, Walked& walked) const;
  // Checks what was prepared there.
  absl::Status CheckFound(const v1::Inode* inode) const;

  void AnswerWith(const v1::Inode& inode, KeyView key);

  // The inode at a key that is not locked, as it was a moment ago.
  absl::StatusOr<Node> Peek(KeyView key);

  absl::Status LockPaths(std::span<const PathLocker::Path> paths);

  // Locks keys on their owners, each once in a transaction. Gives the inode at each, with its
  // content, or null.
  absl::StatusOr<std::vector<const v1::Inode*>> Prepare(std::span<const KeyView> keys,
                                                        const v1::SetAttrOp* preview = nullptr);

  // Drops prepared directories from every replica. If `doomed` is not 0, that directory is to be
  // removed: ENOTEMPTY unless it is empty, which it then stays.
  absl::Status Invalidate(std::span<const KeyView> keys, uint64_t doomed = 0);

  // Whether a file that leaves quota `from` fits into `to`.
  absl::Status CheckQuota(uint32_t from, uint32_t to, const v1::Usage& need);

  // What is to happen at a prepared key. On one MNode, changes apply in the order of Prepare.
  v1::FinishOp::Change& ChangeAt(KeyView key);

  // Stores the decision. The caller may be answered now: until the MNodes have applied it, whatever
  // would see the old state waits for their locks.
  absl::Status Commit();

  bool committed() const { return decision_.has_value(); }

  // After the commit, for a directory that has a new place, or with null is gone.
  void UpdatePinHints(uint64_t directory, const Walked* place);

  // Fails with the advice that the operation may be sent again.
  absl::Status Retry(const absl::Status& cause);

 private:
  absl::Status Check(const v1::Result& result);

  const Parts& parts_;
  const v1::Op& op_;
  const Caller caller_;
  const Instant deadline_;
  v1::Result& result_;
  PathLocker locker_;
  uint64_t number_ = 0;
  uint64_t doomed_ = 0;
  bool may_abort_ = false;
  std::vector<rpc::ResultPtr> prepared_;
  std::map<uint32_t, v1::FinishOp> steps_;
  std::optional<v1::Decision> decision_;
  Quotas::Turn quota_turn_;
};

// Applies a stored decision on every MNode, and ends its transaction.
absl::Status ApplyDecision(const MapStore& maps, MNodeClient& mnodes, Journal& journal,
                           uint64_t transaction, const v1::Decision& decision);

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_TXN_TRANSACTION_H_
