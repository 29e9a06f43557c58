#include "tools/node/layout.h"

#include <algorithm>
#include <tuple>

namespace kestrelfs::node {
namespace {

using LayoutMachine = v1::Layout::Machine;

void Give(GroupId role, LayoutMachine& machine) {
  role ? machine.add_groups(*role) : machine.set_coordinator(true);
}

// Returns whether it has moved one.
bool MoveOneReplica(const std::vector<LayoutMachine*>& staying) {
  LayoutMachine& from = *std::ranges::max(staying, {}, &LayoutMachine::groups_size);
  LayoutMachine& to = *std::ranges::min(staying, {}, &LayoutMachine::groups_size);
  if (from.groups_size() - to.groups_size() < 2) return false;
  const auto moved = std::find_if(from.groups().begin(), from.groups().end(),
                                  [&](uint32_t group) { return !Holds(to, group); });
  to.add_groups(*moved);
  from.mutable_groups()->erase(moved);
  return true;
}

}  // namespace

v1::Layout FirstLayout(const ClusterFile& file) {
  v1::Layout layout;
  for (const ClusterFile::Machine& founder : file.machines) {
    if (!founder.founder) continue;
    LayoutMachine& machine = *layout.add_machines();
    machine.set_id(founder.id);
    machine.set_host(founder.host);
  }
  layout.set_groups(file.settings.groups());
  layout.set_wanted_groups(layout.groups());
  AssignRoles(file.settings.replicas(), layout);
  return layout;
}

void AssignRoles(uint32_t replicas, v1::Layout& layout) {
  std::vector<LayoutMachine*> staying;
  for (LayoutMachine& machine : *layout.mutable_machines()) {
    auto& groups = *machine.mutable_groups();
    auto is_gone = [&](uint32_t group) { return machine.leaving() || group >= layout.groups(); };
    groups.erase(std::remove_if(groups.begin(), groups.end(), is_gone), groups.end());
    machine.leaving() ? machine.clear_coordinator() : staying.push_back(&machine);
  }
  if (staying.empty()) return;
  for (uint32_t number = 0; number <= layout.groups(); ++number) {
    const GroupId role = number == 0 ? GroupId() : number - 1;
    while (HoldersOf(layout, role).size() < std::min<size_t>(replicas, staying.size())) {
      Give(role, *std::ranges::min(staying, {}, [&](const LayoutMachine* machine) {
             return std::tuple(Holds(*machine, role), machine->groups_size(),
                               machine->coordinator());
           }));
    }
  }
  while (MoveOneReplica(staying)) continue;
  for (LayoutMachine* machine : staying) std::ranges::sort(*machine->mutable_groups());
}

const v1::Layout::Machine* FindMachine(const v1::Layout& layout, std::string_view host) {
  const auto found = std::ranges::find(layout.machines(), host, &LayoutMachine::host);
  return found == layout.machines().end() ? nullptr : &*found;
}

bool Holds(const v1::Layout::Machine& machine, GroupId role) {
  return role ? std::ranges::count(machine.groups(), *role) > 0 : machine.coordinator();
}

std::vector<std::string> HoldersOf(const v1::Layout& layout, GroupId role) {
  std::vector<std::string> hosts;
  for (const LayoutMachine& machine : layout.machines()) {
    if (Holds(machine, role)) hosts.push_back(machine.host());
  }
  return hosts;
}

std::optional<std::string> FindLaggard(const replication::Roster& roster, GroupId role,
                                       Ports ports) {
  const auto group = role ? roster.groups.find(*role) : roster.groups.end();
  const v1::Membership& membership = !role ? roster.coordinators
                                     : group != roster.groups.end()
                                         ? group->second
                                         : v1::Membership::default_instance();
  for (const std::string& host : HoldersOf(roster.layout, role)) {
    const std::string address =
        Address{host, role ? ports.mnode(*role) : ports.coordinator()}.ToString();
    auto is_there = [&](const v1::Membership::Member& member) {
      return member.in_sync() && member.address() == address;
    };
    if (std::ranges::none_of(membership.members(), is_there)) return host;
  }
  return std::nullopt;
}

}  // namespace kestrelfs::node
