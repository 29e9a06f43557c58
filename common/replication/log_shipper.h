#ifndef KESTRELFS_COMMON_REPLICATION_LOG_SHIPPER_H_
#define KESTRELFS_COMMON_REPLICATION_LOG_SHIPPER_H_

#include <memory>
#include <string>

#include "common/base/log.h"
#include "common/replication/quorum.h"
#include "common/threads/periodic.h"

namespace kestrelfs::replication {

// Keeps one follower supplied with heartbeats and transactions, each from a thread of its own. One
// message of a session is out at a time, and any failure starts a new session, so the follower gets
// them in order. The Primary owns it.
class LogShipper {
 public:
  // The quorum must have the member for as long as this lives.
  LogShipper(const MemberContext& context, uint64_t epoch, v1::Membership::Member member,
             std::shared_ptr<Quorum> quorum);
  ~LogShipper();

  const std::string& address() const { return member_.address(); }

 private:
  void SendHeartbeat();
  void Run();
  absl::Status RunSession();
  absl::Status BringLevel(CatchUp plan);
  absl::Status Send(const Parts& parts);
  absl::StatusOr<rpc::ResultPtr> Call(v1::ReplicateOp::Kind kind, const v1::ReplicateOp& fields);
  absl::StatusOr<rpc::ResultPtr> Await(rpc::ResultCollector& answer);

  const MemberContext& context_;
  const uint64_t epoch_;
  const v1::Membership::Member member_;
  const std::shared_ptr<Quorum> quorum_;
  rpc::Channel transactions_;
  rpc::Channel heartbeats_;  // Apart, so that they do not queue behind a large transaction.
  uint64_t session_ = 0;     // Of thread_.
  StopSignal stop_;
  Periodic pulse_;
  const std::unique_ptr<Thread> thread_;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_LOG_SHIPPER_H_
