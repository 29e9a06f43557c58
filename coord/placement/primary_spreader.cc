#include "coord/placement/primary_spreader.h"

#include <algorithm>
#include <map>

#include "common/base/address.h"
#include "common/base/strings.h"
#include "common/rules/formats.h"

namespace kestrelfs::coord {
namespace {

constexpr std::chrono::seconds kHandoffPause{3};

std::string HostIn(const std::string& address) {
  return Address::Parse(address).value_or(Address()).host;
}

}  // namespace

std::optional<Handoff> PlanHandoff(const v1::ClusterMap& map) {
  std::map<std::string, int> primaries;
  for (const v1::ClusterMap::Group& group : map.groups()) ++primaries[HostIn(group.primary())];
  std::optional<Handoff> best;
  int widest = 1;
  for (int number = 0; number < map.groups_size(); ++number) {
    const v1::ClusterMap::Group& group = map.groups(number);
    for (const v1::ClusterMap::Replica& replica : group.replicas()) {
      const int gap = primaries[HostIn(group.primary())] - primaries[HostIn(replica.address())];
      if (!replica.in_sync() || gap <= widest) continue;
      widest = gap;
      best = {static_cast<uint32_t>(number), replica.address()};
    }
  }
  return best;
}

PrimarySpreader::PrimarySpreader(const MapStore& maps, MNodeClient& mnodes, Scheduler& scheduler,
                                 replication::Registry& registry, Duration settle_time)
    : maps_(maps),
      mnodes_(mnodes),
      clock_(scheduler),
      registry_(registry),
      settle_time_(settle_time),
      thread_(scheduler, std::chrono::milliseconds(500), [this](const StopSignal&) {
        failures_.Note("the primaries cannot spread out yet", Look());
      }) {}

absl::Status PrimarySpreader::Look() {
  const rpc::ViewPtr view = maps_.view();
  if (view == nullptr || view->map().format() < rules::kSpreadFormat) return absl::OkStatus();
  const v1::ClusterMap& map = view->map();
  std::string in_sync;
  bool whole = !map.has_migration();
  for (const v1::ClusterMap::Group& group : map.groups()) {
    whole &= std::ranges::count_if(group.replicas(), &v1::ClusterMap::Replica::in_sync) >=
             map.replicas();
    for (const v1::ClusterMap::Replica& replica : group.replicas())
      in_sync += replica.in_sync() ? replica.address() : "";
  }
  if (std::exchange(in_sync_, in_sync) != in_sync || !whole)
    next_handoff_ = clock_.Now() + settle_time_;
  const std::optional<Handoff> handoff = PlanHandoff(map);
  if (!handoff || clock_.Now() < next_handoff_) return absl::OkStatus();
  next_handoff_ = clock_.Now() + kHandoffPause;

  v1::Op op;
  op.mutable_stats();
  KFS_ASSIGN_OR_RETURN(const std::vector<rpc::ResultPtr> results,
                       mnodes_.Broadcast(op, clock_.Now() + std::chrono::seconds(1)));
  // A replica that has come back lacks the snapshot that a backup is reading.
  if (handoff->group >= results.size() || results[handoff->group]->stats().open_views() > 0)
    return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(replication::VersionedMembership known, registry_.Read(handoff->group));
  v1::Membership wanted = known.membership;
  for (const v1::Membership::Member& member : wanted.members()) {
    if (member.in_sync() && member.address() == handoff->address && member.id() != wanted.primary())
      wanted.set_successor(member.id());
  }
  if (wanted.successor() == known.membership.successor()) return absl::OkStatus();
  Log(Cat("asking for the primary of ", replication::NameOf(handoff->group), " to move to ",
          Printable(handoff->address)));
  return registry_.Swap(handoff->group, known, std::move(wanted));
}

}  // namespace kestrelfs::coord
