#ifndef KESTRELFS_COMMON_REPLICATION_MEMBER_CONTEXT_H_
#define KESTRELFS_COMMON_REPLICATION_MEMBER_CONTEXT_H_

#include <algorithm>

#include "common/base/time.h"
#include "common/kv/database.h"
#include "common/replication/registry.h"
#include "common/rpc/channel.h"
#include "common/security/channel_credentials.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::replication {

// A replica's place in its group, its timing, and what it needs whether it leads or follows. Its
// Member owns it, and keeps it for longer than any Primary or Follower. Immutable.
struct MemberContext {
  const GroupId group;
  const uint64_t id;
  const v1::Settings settings;
  const size_t history_bytes;
  Registry& registry;
  kv::Database& database;
  Scheduler& scheduler;
  rpc::Connector& connector;
  const security::ChannelCredentialsPtr credentials;
  const bool learner = false;

  Duration lease() const { return std::chrono::milliseconds(settings.lease_ms()); }
  Duration heartbeat() const { return lease() / 8; }
  // What a primary relies on of each grant, and so what its successor must wait out. That is all a
  // failover costs if the primary's port is closed. Silence gets far longer, since it may pass.
  Duration term() const { return lease() / 2; }
  Duration eviction() const { return lease() * 2 / 3; }
  Duration takeover() const { return lease() * 4 / 3; }

  // Coordinators hold no files, and so may start with fewer than their number.
  size_t Majority(const v1::Membership& membership) const {
    return (group ? settings.replicas() : std::min(settings.replicas(), membership.peak())) / 2 + 1;
  }

  rpc::Channel::Target TargetOf(const v1::Membership::Member& member) const {
    return {member.address(), group ? rpc::kMNodeMethod : rpc::kCoordinatorMethod, credentials,
            settings.volume(), group};
  }
};

inline v1::Op ReplicateOpFor(uint64_t member, uint64_t epoch, v1::ReplicateOp::Kind kind) {
  v1::Op op;
  op.mutable_replicate()->set_kind(kind);
  op.mutable_replicate()->set_member(member);
  op.mutable_replicate()->set_epoch(epoch);
  return op;
}

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_MEMBER_CONTEXT_H_
