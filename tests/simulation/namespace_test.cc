// The executor and the two-phase rename: real servers and LibFS's real retry loop, on a simulated
// clock, network and disk.
#include <gtest/gtest.h>

#include <cstdlib>

#include "common/base/strings.h"
#include "tests/simulation/explore.h"
#include "tests/simulation/volume.h"

namespace kestrelfs::simulation {

namespace {

using namespace std::chrono_literals;
using enum Call::Kind;

using Paths = std::vector<std::string>;

const std::string& AnyOf(Simulator& simulator, const Paths& paths) {
  return paths[simulator.Below(paths.size())];
}

// Three threads make so many batches each, at once, while messages are lost and one server crashes.
void RunClients(World& world, Volume& volume, int batches,
                const std::function<std::vector<Call>()>& next_batch) {
  Simulator& simulator = world.simulator;
  world.links.SetTrouble(8 << simulator.Below(3));
  std::vector<std::unique_ptr<Thread>> clients;
  clients.reserve(3);
  for (int i = 0; i < 3; ++i) {
    clients.push_back(simulator.Start([&] {
      for (int batch = 0; batch < batches; ++batch) {
        simulator.Sleep(simulator.Between(0ms, 2ms));
        volume.Run(next_batch());
      }
    }));
  }
  auto crash_any = [&] {
    volume.CrashAtStep(0);
    const size_t victim = simulator.Below(Volume::kGroups + 1);
    (victim == Volume::kGroups ? volume.coordinator() : volume.mnode(victim))
        .Crash(simulator.Between(0ms, 20ms));
  };
  if (simulator.OneIn(2)) {
    volume.CrashAtStep(1 + simulator.Below(12));
  } else {
    simulator.Sleep(simulator.Between(0ms, 10ms));
    crash_any();
  }
  clients.clear();
  if (volume.awaits_crash()) crash_any();
  world.links.SetTrouble(0);
}

// Changes that take no coordinator, in batches that the executors merge.
void ChangesOnMNodes(World& world) {
  static const Paths kDirectories = {"/a", "/a/b"};
  static const Paths kFiles = {"/f", "/a/f", "/a/g", "/a/b/g"};
  Simulator& simulator = world.simulator;
  Volume volume(world);
  volume.Run({{kWrite, "/f", "", 1}});
  uint64_t size = 1;
  RunClients(world, volume, 3, [&] {
    std::vector<Call> batch(1 + simulator.Below(2));
    for (Call& call : batch) {
      call.kind = std::array{kMkdir, kWrite, kWrite, kUnlink, kStat}[simulator.Below(5)];
      call.path = AnyOf(simulator, call.kind == kMkdir ? kDirectories : kFiles);
      if (call.kind == kWrite) call.size = ++size;
    }
    return batch;
  });
  volume.Check(kDirectories, kFiles);
}

// Renames of files and of directories, and calls that go through those directories.
void Renames(World& world) {
  static const Paths kDirectories = {"/a", "/b", "/a/c", "/b/c"};
  static const Paths kFiles = {"/f", "/a/f", "/a/g", "/b/f", "/b/g", "/a/c/g", "/b/c/g"};
  Simulator& simulator = world.simulator;
  Volume volume(world);
  volume.Run({{kMkdir, "/a"}});
  volume.Run({{kMkdir, "/a/c"}, {kWrite, "/a/f", "", 1}, {kWrite, "/a/g", "", 2}});
  uint64_t size = 2;
  RunClients(world, volume, 3, [&] {
    Call call{std::array{kRename, kRename, kRename, kRmdir, kMkdir, kWrite, kWrite,
                         kStat}[simulator.Below(8)]};
    const bool on_directory =
        call.kind == kRmdir || call.kind == kMkdir || (call.kind == kRename && !simulator.OneIn(3));
    call.path = AnyOf(simulator, on_directory ? kDirectories : kFiles);
    if (call.kind == kRename) call.to = AnyOf(simulator, on_directory ? kDirectories : kFiles);
    if (call.kind == kWrite) call.size = ++size;
    return std::vector{call};
  });
  volume.Check(kDirectories, kFiles);
}

// Renames of files between MNodes, in both directions at once, while their directories change.
void Handovers(World& world) {
  static const Paths kDirectories = {"/a", "/b", "/c"};
  static const Paths kFiles = {"/a/f", "/a/g", "/a/h", "/b/f", "/b/g", "/c/h"};
  Simulator& simulator = world.simulator;
  Volume volume(world);
  volume.Run({{kMkdir, "/a"}, {kMkdir, "/b"}});
  volume.Run({{kWrite, "/a/f", "", 1}, {kWrite, "/a/g", "", 2}, {kWrite, "/b/g", "", 3}});
  uint64_t size = 3;
  RunClients(world, volume, 4, [&] {
    Call call{std::array{kRename, kRename, kRename, kRename, kRename, kRmdir, kWrite, kStat,
                         kStat}[simulator.Below(9)]};
    const bool on_directory = call.kind == kRmdir || (call.kind == kRename && simulator.OneIn(6));
    call.path = AnyOf(simulator, on_directory ? kDirectories : kFiles);
    if (call.kind == kRename) call.to = AnyOf(simulator, on_directory ? kDirectories : kFiles);
    if (call.kind == kWrite) call.size = ++size;
    return std::vector{call};
  });
  volume.Check(kDirectories, kFiles);
}

// Snapshots among changes in, out of and into their trees. They are read once the pruners have run.
void Snapshots(World& world) {
  static const Paths kDirectories = {"/a", "/b", "/a/c", "/b/c"};
  static const Paths kFiles = {"/f", "/a/f", "/a/g", "/b/g", "/a/c/g", "/b/c/g"};
  Simulator& simulator = world.simulator;
  Volume volume(world);
  volume.Run({{kMkdir, "/a"}, {kMkdir, "/b"}});
  volume.Run({{kMkdir, "/a/c"}, {kWrite, "/a/f", "", 1}, {kWrite, "/a/g", "", 2}});
  uint64_t size = 2;
  RunClients(world, volume, 4, [&] {
    Call call{std::array{kSnapshot, kSnapshot, kRename, kRename, kRmdir, kWrite, kWrite, kWrite,
                         kUnlink}[simulator.Below(9)]};
    const bool on_directory = call.kind == kRmdir || call.kind == kSnapshot ||
                              (call.kind == kRename && simulator.OneIn(2));
    call.path = AnyOf(simulator, on_directory ? kDirectories : kFiles);
    if (call.kind == kRename) call.to = AnyOf(simulator, on_directory ? kDirectories : kFiles);
    if (call.kind == kWrite || call.kind == kSnapshot) call.size = ++size;
    if (call.kind == kSnapshot) call.to = Cat(size);
    return std::vector{call};
  });
  simulator.Sleep(1600ms);
  volume.Check(kDirectories, kFiles);
}

// See tests/support/planted_bugs.cc.
void ExpectBugIsCaught(const char* bug, const Scenario& scenario) {
  setenv("PLANTED_BUG", bug, 1);
  ExpectViolation(scenario, 1000, "not linearizable");
  unsetenv("PLANTED_BUG");
}

TEST(Executor, EachChangeHappensOnceAndLasts) { ExpectNoViolation(ChangesOnMNodes, 5000); }
TEST(Executor, LostReceiptsAreCaught) { ExpectBugIsCaught("no-receipts", ChangesOnMNodes); }

TEST(Rename, IsAtomicAndLeavesNoLock) { ExpectNoViolation(Renames, 5000); }
TEST(Rename, AHandoverHappensOnceOrNever) { ExpectNoViolation(Handovers, 3000); }
TEST(Rename, LostReceiptsAreCaught) { ExpectBugIsCaught("no-receipts", Renames); }
TEST(Rename, MissedInvalidationsAreCaught) { ExpectBugIsCaught("no-invalidation", Renames); }

TEST(Snapshot, IsOneMomentOfItsCallAndLasts) { ExpectNoViolation(Snapshots, 2000); }

TEST(History, AllowsJustWhatSomeOrderExplains) {
  const Call write{kWrite, "/f", "", 1, 0, 1, 2};
  const Call rename{kRename, "/f", "/g", 0, 0, 3, 8};
  auto stat = [](const char* path, int error, uint64_t start) {
    return Call{kStat, path, "", error == 0 ? 1U : 0U, error, start, start + 1};
  };
  EXPECT_TRUE(IsLinearizable({write, rename, stat("/f", 0, 4), stat("/g", 0, 6)}));
  EXPECT_FALSE(IsLinearizable({write, rename, stat("/g", 0, 4), stat("/f", 0, 6)}));
  EXPECT_FALSE(IsLinearizable({write, rename, stat("/f", ENOENT, 4), stat("/g", ENOENT, 6)}));
  EXPECT_FALSE(IsLinearizable({write, rename, stat("/f", 0, 9)}));
}

}  // namespace

}  // namespace kestrelfs::simulation
