#include "tools/node/layout.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <random>
#include <utility>

#include "common/base/strings.h"

namespace kestrelfs::node {
namespace {

int CountReplicas(const v1::Layout& layout, std::string_view host) {
  const v1::Layout::Machine* const machine = FindMachine(layout, host);
  return machine == nullptr ? 0 : machine->groups_size();
}

TEST(Layout, KeepsEachRoleOnDifferentMachinesAndMovesFew) {
  std::mt19937 random(1);
  for (int round = 0; round < 200; ++round) {
    const uint32_t replicas = 1 + random() % 3;
    v1::Layout layout;
    layout.set_groups(1 + random() % 12);
    for (uint32_t i = 0; i < replicas; ++i) layout.add_machines()->set_host(Cat("first-", i));
    AssignRoles(replicas, layout);
    for (int step = 0; step < 12; ++step) {
      const v1::Layout before = layout;
      const bool adds = std::cmp_equal(layout.machines_size(), replicas) || random() % 2 == 0;
      const int place =
          adds ? layout.machines_size() : static_cast<int>(random() % layout.machines_size());
      adds ? layout.add_machines()->set_host(Cat(step))
           : layout.mutable_machines(place)->set_leaving(true);
      const std::string changed = layout.machines(place).host();
      AssignRoles(replicas, layout);
      int moved = 0;
      for (const v1::Layout::Machine& machine : layout.machines()) {
        const v1::Layout::Machine* const old = FindMachine(before, machine.host());
        for (const uint32_t group : machine.groups())
          moved += old == nullptr || !Holds(*old, group) ? 1 : 0;
      }
      EXPECT_LE(moved, 2 * CountReplicas(adds ? layout : before, changed));
      if (!adds) layout.mutable_machines()->DeleteSubrange(place, 1);

      EXPECT_EQ(HoldersOf(layout, {}).size(), replicas);
      for (uint32_t group = 0; group < layout.groups(); ++group)
        EXPECT_EQ(HoldersOf(layout, group).size(), replicas);
      for (const v1::Layout::Machine& machine : layout.machines()) {
        EXPECT_LE(machine.groups_size(),
                  (layout.groups() * replicas - 1) / layout.machines_size() + 1);
      }
    }
  }
}

}  // namespace

}  // namespace kestrelfs::node
