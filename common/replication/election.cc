#include "common/replication/election.h"

#include <deque>

#include "absl/strings/str_join.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rpc/round.h"

namespace kestrelfs::replication {

namespace {

using Members = google::protobuf::RepeatedPtrField<v1::Membership::Member>;

size_t CountInSync(const Members& members) {
  return std::count_if(members.begin(), members.end(),
                       [](const auto& member) { return member.in_sync(); });
}

// In step with the members.
std::vector<rpc::ResultPtr> Probe(const MemberContext& context, const Members& members) {
  std::deque<rpc::Channel> channels;
  std::deque<v1::Op> ops;
  rpc::Round round;
  for (const v1::Membership::Member& member : members) {
    round.Add(channels.emplace_back(context.connector, context.TargetOf(member)),
              ops.emplace_back(ReplicateOpFor(member.id(), 0, v1::ReplicateOp::PROBE)));
  }
  return round.Run(context.scheduler.Now() + 2 * context.heartbeat());
}

}  // namespace

absl::StatusOr<VersionedMembership> Register(const MemberContext& context,
                                             const std::string& address) {
  for (;;) {
    KFS_ASSIGN_OR_RETURN(VersionedMembership known, context.registry.Read(context.group));
    const v1::Membership::Member* const own = FindMember(known.membership, context.id);
    if (own != nullptr && own->in_sync() && context.learner)
      return Error(EINVAL, "this replica votes; start a learner on an empty folder");
    if (own != nullptr && own->address() == address && own->learner() == context.learner)
      return known;

    v1::Membership wanted = known.membership;
    wanted.clear_members();
    for (v1::Membership::Member member : known.membership.members()) {
      if (member.id() == context.id) {
        member.set_address(address);
        member.set_learner(context.learner);
      }
      if (member.id() == context.id || member.in_sync() || member.address() != address)
        *wanted.add_members() = member;
    }
    if (own == nullptr) {
      if (wanted.members_size() >= kMaxMembers)
        return Error(EBUSY, Cat(NameOf(context.group), " already has ", kMaxMembers, " replicas"));
      v1::Membership::Member& added = *wanted.add_members();
      added.set_id(context.id);
      added.set_address(address);
      added.set_learner(context.learner);
    }
    const absl::Status status = context.registry.Swap(context.group, known, std::move(wanted));
    if (status.ok()) return known;
    if (ErrorNumber(status) != EAGAIN) return status;
  }
}

bool IsPrimaryGone(const MemberContext& context, const v1::Membership& membership) {
  const v1::Membership::Member* const primary = FindMember(membership, membership.primary());
  if (primary == nullptr) return false;
  rpc::Channel channel(context.connector, context.TargetOf(*primary));
  const rpc::ResultPtr answer =
      rpc::Call(channel, ReplicateOpFor(primary->id(), 0, v1::ReplicateOp::PROBE),
                context.scheduler.Now() + context.heartbeat() / 2);
  return answer->error() == ECONNREFUSED || answer->left_epoch() >= membership.epoch();
}

bool ShouldStand(const MemberContext& context, const v1::Membership& membership, Duration silence) {
  const v1::Membership::Member* const own = FindMember(membership, context.id);
  if (context.learner) return false;
  if (CountInSync(membership.members()) == 0) return true;  // The group has never had a primary.
  if (own == nullptr || !own->in_sync()) return false;
  if (const v1::Membership::Member* const heir = FindMember(membership, membership.successor());
      heir != nullptr && heir->in_sync() && membership.primary() != context.id)
    return silence > context.takeover() + (heir == own ? 0 : 4) * context.heartbeat();
  // The groups of a lost machine should not all go to the same other one.
  const size_t turn =
      context.group.value_or(0) + std::count_if(membership.members().begin(),
                                                membership.members().end(), [&](const auto& other) {
                                                  return other.id() != membership.primary() &&
                                                         other.address() < own->address();
                                                });
  return membership.primary() == context.id ||
         silence >
             context.takeover() + (turn % 2 == 0 ? Duration::zero() : 2 * context.heartbeat());
}

absl::Status CheckNotStranded(const MemberContext& context, const v1::Membership& membership,
                              Duration silence) {
  const v1::Membership::Member* const own = FindMember(membership, context.id);
  if (own == nullptr || own->in_sync() || silence < 2 * context.takeover()) return absl::OkStatus();
  std::vector<std::string> holders;
  for (const v1::Membership::Member& member : membership.members()) {
    if (member.in_sync()) holders.push_back(Printable(member.address()));
  }
  if (holders.empty()) return absl::OkStatus();
  return Error(kv::kNotServing,
               Cat("no primary answers, and this replica's folder is new or behind; start a "
                   "replica on the folder that ran at ",
                   absl::StrJoin(holders, " or ")));
}

absl::Status Stand(const MemberContext& context, VersionedMembership& known) {
  const std::vector<rpc::ResultPtr> answers = Probe(context, known.membership.members());
  v1::Membership whole = known.membership;
  whole.set_epoch(whole.epoch() + 1);
  whole.set_primary(context.id);
  whole.clear_successor();
  v1::Membership pruned = whole;
  size_t reached = 0;
  for (int i = 0; i < whole.members_size(); ++i) {
    if (whole.members(i).learner()) continue;
    const bool own = whole.members(i).id() == context.id;
    const bool there = own || answers[i]->error() == 0 || answers[i]->error() == EBUSY;
    reached += own || answers[i]->error() == 0 ? 1 : 0;
    // A group that has never had a primary has nothing that a member could lack.
    if (there && CountInSync(known.membership.members()) == 0)
      whole.mutable_members(i)->set_in_sync(true);
    pruned.mutable_members(i)->set_in_sync(there && whole.members(i).in_sync());
  }
  const size_t majority = context.Majority(whole);
  if (reached < majority)
    return Error(kv::kNotServing, Cat("it needs ", majority, " replicas, and has ", reached));
  return context.registry.Swap(context.group, known,
                               CountInSync(pruned.members()) >= majority ? pruned : whole);
}

}  // namespace kestrelfs::replication
