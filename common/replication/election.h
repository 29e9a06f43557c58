// How a member joins its group in etcd, and becomes its primary. Safety rests on the in-sync set
// and the swap alone. The timing only keeps a group from changing primaries without need.
#ifndef KESTRELFS_COMMON_REPLICATION_ELECTION_H_
#define KESTRELFS_COMMON_REPLICATION_ELECTION_H_

#include <optional>
#include <string>

#include "common/replication/member_context.h"

namespace kestrelfs::replication {

// Makes sure that the membership lists this member at `address`, and gives it.
absl::StatusOr<VersionedMembership> Register(const MemberContext& context,
                                             const std::string& address);

// Whether the primary's machine refuses connections to it. That is no proof of its death, since a
// firewall may answer so, and only a reason to stand at once.
bool IsPrimaryGone(const MemberContext& context, const v1::Membership& membership);

// Whether a member that has heard no primary for `silence` should stand.
bool ShouldStand(const MemberContext& context, const v1::Membership& membership, Duration silence);

// Fails if the group seems to have no primary, and this member lacks the records to become one.
absl::Status CheckNotStranded(const MemberContext& context, const v1::Membership& membership,
                              Duration silence);

// Makes this member the primary of the next epoch, if it can reach a majority.
absl::Status Stand(const MemberContext& context, VersionedMembership& known);

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_ELECTION_H_
