// A member's side of its primary's messages. Invariants:
//  - It takes nothing from an epoch below the highest that it has heard of, and nothing while it
//  leads.
//  - It knows the last moment at which it may have granted a lease, across restarts too.
#ifndef KESTRELFS_COMMON_REPLICATION_FOLLOWER_H_
#define KESTRELFS_COMMON_REPLICATION_FOLLOWER_H_

#include <memory>
#include <mutex>

#include "common/replication/catch_up.h"
#include "common/replication/member_context.h"
#include "common/rpc/server/server.h"
#include "common/threads/merge_queue.h"

namespace kestrelfs::replication {

// Thread-safe.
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

  // Stops following. Gives the time by which all leases that it has granted are over.
  Instant Lead(uint64_t epoch);
  void Follow();

 private:
  struct Queued {
    std::shared_ptr<const rpc::Incoming> incoming;
    const v1::Op* op;
  };

  absl::Status Vote();
  absl::Status Admit(const v1::ReplicateOp& op);
  absl::Status Apply(const v1::ReplicateOp& op, v1::Result& result);

  const MemberContext& context_;

  std::mutex apply_mutex_;  // Guards the next three, and is taken before mutex_.
  uint64_t session_ = 0;
  Parts parts_;
  size_t part_bytes_ = 0;

  std::mutex mutex_;
  uint64_t epoch_;
  bool leading_ = false;
  Instant granted_ = Now();
  Instant heard_ = Now();
  Instant last_heartbeat_;

  MergeQueue<Queued> queue_;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_FOLLOWER_H_
