#ifndef KESTRELFS_COMMON_REPLICATION_ROLE_DISPATCHER_H_
#define KESTRELFS_COMMON_REPLICATION_ROLE_DISPATCHER_H_

#include <memory>

#include "common/base/mutex.h"
#include "common/replication/follower.h"
#include "common/replication/member.h"
#include "common/replication/primary.h"

namespace kestrelfs::replication {

// Sorts a member's operations: its primary's go to the follower, and all others to the role, or
// back to their callers. The Member owns it and calls the setters; the network's threads call the
// rest.
class RoleDispatcher final : public rpc::Service {
 public:
  explicit RoleDispatcher(const Member::Options& options) : options_(options) {}

  // What these are given must live until they are next called, or the server has stopped.
  void SetFollower(const MemberContext& context, Follower& follower, Role* reader);
  void SetPrimary(Primary* primary, Role* role);

  // Why there is no primary here.
  void SetExcuse(std::string excuse);

  void Report(MetricsReport& report);

  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming) override;
  uint64_t MapVersion() const override;
  bool Busy() const override;

 private:
  absl::Status CheckOpen(const v1::Request& request) const ABSL_SHARED_LOCKS_REQUIRED(mutex_);

  const Member::Options& options_;
  SharedMutex mutex_;
  const MemberContext* context_ ABSL_GUARDED_BY(mutex_) = nullptr;
  Follower* follower_ ABSL_GUARDED_BY(mutex_) = nullptr;
  Primary* primary_ ABSL_GUARDED_BY(mutex_) = nullptr;
  Role* role_ ABSL_GUARDED_BY(mutex_) = nullptr;
  Role* reader_ ABSL_GUARDED_BY(mutex_) = nullptr;
  std::string excuse_ ABSL_GUARDED_BY(mutex_) = "it is starting";

  mutable Mutex version_mutex_;  // Replies ask for the version while mutex_ is held.
  const rpc::Service* versioned_ ABSL_GUARDED_BY(version_mutex_) = nullptr;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_ROLE_DISPATCHER_H_
