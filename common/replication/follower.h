// A member's side of its primary's messages.
//
// clang-format off
// Invariants:
//  - It takes nothing from an epoch below the highest that it has heard of.
//  - It takes nothing while it leads.
//  - It knows until when a lease that it has granted may last, across restarts too.
// clang-format on
#ifndef KESTRELFS_COMMON_REPLICATION_FOLLOWER_H_
#define KESTRELFS_COMMON_REPLICATION_FOLLOWER_H_

#include <deque>
#include <memory>

#include "common/base/mutex.h"
#include "common/replication/catch_up.h"
#include "common/replication/member_context.h"
#include "common/rpc/server/server.h"
#include "common/threads/merge_queue.h"

namespace kestrelfs::replication {

// The Member owns it, from its registration on. Thread-safe: heartbeats are answered on the
// network's threads, and transactions are applied on one of its own, so that a slow disk costs no
// lease.
class Follower {
 public:
  // `epoch` must have been read from etcd since the process started.
  Follower(const MemberContext& context, uint64_t epoch);

  // Answers, now or later. A primary of a past epoch gets EKEYEXPIRED.
  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming, const v1::Op& op);

  void Learn(uint64_t epoch);
  uint64_t epoch();

  // Since the last heartbeat, or the start of the epoch.
  Duration Silence();

  // This epoch's primary has stepped down or its port is closed, so its silence need not be
  // waited out.
  void NotePrimaryGone(uint64_t epoch);
  // Stops following. Gives the time by which all leases that it has granted are over.
  Instant Lead(uint64_t epoch);
  void Follow();

 private:
  struct Queued {
    std::shared_ptr<const rpc::Incoming> incoming;
    const v1::Op* op;
  };

  absl::Status Vote(v1::Result& result);
  absl::Status Admit(const v1::ReplicateOp& op);
  absl::Status KeepEarly(const v1::ReplicateOp& op);
  absl::StatusOr<v1::ReplicateOp> TakeEarly(uint64_t name);
  absl::Status Apply(const v1::ReplicateOp& op, v1::Result& result);

  const MemberContext& context_;

  Mutex apply_mutex_ ABSL_ACQUIRED_BEFORE(mutex_);
  uint64_t session_ ABSL_GUARDED_BY(apply_mutex_) = 0;
  Parts parts_ ABSL_GUARDED_BY(apply_mutex_);
  size_t part_bytes_ ABSL_GUARDED_BY(apply_mutex_) = 0;

  Mutex mutex_;
  uint64_t epoch_ ABSL_GUARDED_BY(mutex_);
  bool leading_ ABSL_GUARDED_BY(mutex_) = false;
  uint64_t led_epoch_ ABSL_GUARDED_BY(mutex_) = 0;
  Instant granted_until_ ABSL_GUARDED_BY(mutex_) =
      context_.scheduler.Now() + context_.lease() + context_.heartbeat();
  std::deque<v1::ReplicateOp> early_ ABSL_GUARDED_BY(mutex_);  // The last two.
  Instant heard_ ABSL_GUARDED_BY(mutex_) = context_.scheduler.Now();
  Instant last_heartbeat_ ABSL_GUARDED_BY(mutex_);

  MergeQueue<Queued> queue_;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_FOLLOWER_H_
