// Quorum and election: real members, on a simulated clock, network, disk and etcd.
#include <gtest/gtest.h>

#include "common/base/strings.h"
#include "tests/simulation/explore.h"
#include "tests/simulation/replica_group.h"

namespace kestrelfs::simulation {

namespace {

using namespace std::chrono_literals;

constexpr Duration kLease = ReplicaGroup::kLease;

// Strikes a replica for that long, and returns at once.
void Strike(World& world, ReplicaGroup& group, size_t replica, Duration length) {
  Simulator& simulator = world.simulator;
  const size_t kind = simulator.Below(5);
  if (kind == 0) return group.node(replica).Crash(length);
  if (kind == 1) return group.node(replica).Pause(length);
  if (kind == 2) {
    const std::string& from = group.node(replica).name();
    const std::string& to =
        group.node((replica + 1 + simulator.Below(2)) % ReplicaGroup::kReplicas).name();
    simulator.Note(Cat("nothing gets from ", from, " to ", to));
    world.links.Cut(from, to, length);
  } else {
    group.Isolate(replica, /*from_etcd=*/kind == 3, length);
  }
}

// Lets `call` run again and again on a thread of its own, until `end`.
std::unique_ptr<Thread> Repeat(Simulator& simulator, Duration end, Duration longest_pause,
                               std::function<void()> call) {
  return simulator.Start([&simulator, end, longest_pause, call = std::move(call)] {
    for (; simulator.now() < end; simulator.Sleep(simulator.Between(0ms, longest_pause))) call();
  });
}

// Commits go on while a follower falls behind, is dropped from the in-sync set, and catches up.
Scenario FollowersComeAndGo(ReplicaGroup::Bugs bugs = {}) {
  return [bugs](World& world) {
    Simulator& simulator = world.simulator;
    ReplicaGroup group(world, bugs);
    group.AwaitService();
    world.links.SetTrouble(8 << simulator.Below(3));
    const Duration length = simulator.Between(0ms, 3 * kLease / 2);
    {
      const auto writer = Repeat(simulator, simulator.now() + length + kLease / 2, kLease / 4,
                                 [&] { group.Raise(group.primary()); });
      simulator.Sleep(simulator.Between(0ms, 3ms));
      Strike(world, group, (group.primary() + 1 + simulator.Below(2)) % ReplicaGroup::kReplicas,
             length);
    }
    world.links.SetTrouble(0);
    group.AwaitAllInSync();
    group.AwaitService();
  };
}

// The primary fails, and perhaps another replica soon after. One client follows etcd, and the other
// stays with the old primary.
Scenario ThePrimaryFails(ReplicaGroup::Bugs bugs = {}) {
  return [bugs](World& world) {
    Simulator& simulator = world.simulator;
    ReplicaGroup group(world, bugs);
    group.AwaitService();
    world.links.SetTrouble(16 << simulator.Below(3));
    const size_t first = group.primary();
    if (bugs.primarys_clock_slows) group.node(first).SetClockRate(0.25);
    const Duration length = simulator.Between(kLease, 3 * kLease);
    {
      const Duration end = simulator.now() + length;
      const auto writer = Repeat(simulator, end, kLease / 2, [&] {
        if (group.Raise(group.primary())) group.Read(first);
      });
      simulator.Sleep(simulator.Between(0ms, 3ms));
      Strike(world, group, first, length);
      if (simulator.OneIn(2)) {
        simulator.Sleep(simulator.Between(0ms, length));
        Strike(world, group, simulator.Below(ReplicaGroup::kReplicas),
               simulator.Between(0ms, kLease));
      }
    }
    world.links.SetTrouble(0);
    group.AwaitService();
    group.Read(first);
  };
}

TEST(Quorum, EveryReplicaInSyncHasAllThatHasCommitted) {
  ExpectNoViolation(FollowersComeAndGo(), 5000);
}

TEST(Quorum, ADiskThatDropsSyncsIsCaught) {
  ExpectViolation(FollowersComeAndGo({.disks_drop_syncs = true}), 1000, "is in sync, but lacks");
}

TEST(Election, NoAnswerIsStaleAndTheGroupServesAgain) {
  ExpectNoViolation(ThePrimaryFails(), 5000);
}

TEST(Election, AClockThatOutlastsItsLeaseIsCaught) {
  ExpectViolation(ThePrimaryFails({.primarys_clock_slows = true}), 5000, "a stale answer");
}

TEST(Election, AnEtcdThatSwapsBlindlyIsCaught) {
  ExpectViolation(ThePrimaryFails({.etcd_ignores_revisions = true}), 5000, "is in sync, but lacks");
}

}  // namespace

}  // namespace kestrelfs::simulation
