#include "tools/balance/epoch_policy.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <map>
#include <random>
#include <string>
#include <vector>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "tools/balance/cost_model.h"
#include "tools/balance/move_history.h"

namespace kestrelfs::libfs {

namespace {

// A cluster of which there is only the map. It follows each decision at once.
class EpochPolicy : public ::testing::Test {
 protected:
  static constexpr uint32_t kGroups = 4;
  static constexpr uint64_t kJobs = 24;
  static constexpr uint64_t kFirstJob = 100;
  static constexpr double kSeconds = 10;

  EpochPolicy() { Reset(); }

  void Reset(uint64_t files_of_job = 100) {
    map.Clear();
    memory.Clear();
    moved_in.clear();
    const std::vector<uint32_t> slots = DealSlots(kGroups);
    map.mutable_slots()->Assign(slots.begin(), slots.end());
    for (uint32_t group = 0; group < kGroups; ++group) map.add_groups();
    map.add_stores();
    tree = {};
    tree.Add(kRootId, DirectoryTree::kNone, "");
    for (uint64_t job = 0; job < kJobs; ++job) tree.Add(kFirstJob + job, 0, Cat(job), files_of_job);
    tree.SumUp();
  }

  // Replaces the load with an even one, of 2,400 reads.
  void Calm(uint64_t files = 800) {
    workload.demands.clear();
    for (uint64_t file = 0; file < files; ++file)
      workload.demands[{kFirstJob + file % kJobs, Cat("file", file)}].reads =
          2400 / static_cast<double>(files);
  }
  void Heat(const std::string& name, double reads = 50'000) {
    for (uint64_t job = 0; job < kJobs; ++job)
      workload.demands[{kFirstJob + job, name}].reads = reads / kJobs;
  }
  void Poll(double listings = 50'000) {
    for (uint64_t job = 0; job < kJobs; ++job)
      workload.demands[{kFirstJob + job, ""}].listings = listings / kJobs;
  }

  double Busiest() const {
    return std::ranges::max(CostModel(workload, tree, rules::ClusterLayout(map)).loads());
  }

  v1::BalanceDecision Step(const BenefitPredictor& predictor = nullptr) {
    v1::BalanceDecision decision =
        DecideEpoch(workload, tree, rules::ClusterLayout(map), predictor, memory);
    EXPECT_FALSE(decision.reason().empty());
    for (const v1::BalanceMove& move : decision.moves()) {
      EXPECT_FALSE(move.reason().empty());
      moved_in[move.target()].push_back(memory.epoch());
      move.directory() == 0 ? Redirect(move) : Repin(move);
    }
    return decision;
  }

  // Gives the count of moves.
  int Steps(int epochs) {
    int moves = 0;
    while (epochs-- > 0) moves += Step().moves_size();
    return moves;
  }

  void Redirect(const v1::BalanceMove& move) {
    auto& table = *map.mutable_exceptions();
    const auto old = std::ranges::find(table, move.target(), &v1::Exception::name);
    if (old != table.end()) table.erase(old);
    if (move.kind() == v1::BalanceMove::HASH) return;
    v1::Exception& exception = *table.Add();
    exception.set_name(move.target());
    exception.set_kind(move.kind() == v1::BalanceMove::OVERRIDE ? v1::Exception::OVERRIDE
                                                                : v1::Exception::PATH_WALK);
    exception.set_group(move.group());
    exception.set_by_policy(true);
  }

  void Repin(const v1::BalanceMove& move) {
    auto& pins = *map.mutable_pins();
    const auto old = std::ranges::find(pins, move.directory(), &v1::Pin::number);
    if (old != pins.end()) pins.erase(old);
    if (move.kind() == v1::BalanceMove::UNPIN) return;
    v1::Pin& pin = *pins.Add();
    pin.set_number(static_cast<uint32_t>(move.directory()));
    pin.set_group(move.group());
    pin.set_by_policy(true);
    pin.add_lineage(move.directory());
    pin.add_directories(move.directory());
  }

  // One of a few hot names, or polled directories, or neither.
  void DrawLoad(std::mt19937& random) {
    Calm(100);
    const auto size = static_cast<double>(1000 << random() % 8);
    if (const auto kind = random() % 5; kind < 3) {
      Heat(Cat("hot", kind), size);
    } else if (kind == 3) {
      Poll(size);
    }
  }

  v1::ClusterMap map;
  v1::BalanceMemory memory;
  DirectoryTree tree;
  Workload workload{.times = {2e-6, 50e-6, 2e-6, 1e-7, 1e-6, 1e-5}, .active_seconds = kSeconds};
  std::map<std::string, std::vector<uint64_t>> moved_in;  // The epochs, by target.
};

TEST_F(EpochPolicy, SpreadsAHotNameInItsSecondEpochAndThenSettles) {
  Calm();
  Heat("hot");
  const double before = Busiest();
  EXPECT_EQ(Steps(1), 0);
  EXPECT_GT(Steps(1), 0);
  EXPECT_LT(Busiest(), before / 2);
  EXPECT_EQ(moved_in["hot"].size(), 1);
  Steps(20);  // Pins save the hop, and then the exception goes.
  EXPECT_EQ(Steps(100), 0);
  EXPECT_LT(Busiest(), before / 2);
}

TEST_F(EpochPolicy, IgnoresBurstsOfOneEpoch) {
  for (int epoch = 0; epoch < 40; ++epoch) {
    Calm();
    if (epoch % 2 == 0) Heat("hot", 1e6);
    EXPECT_EQ(Steps(1), 0) << epoch;
  }
}

TEST_F(EpochPolicy, MovesNothingForTheNoiseOfAnEvenLoad) {
  workload.noise = 1 / std::sqrt(300.0 / kGroups);
  for (uint32_t seed = 1; seed <= 5; ++seed) {
    std::mt19937 random(seed);
    for (int epoch = 0; epoch < 200; ++epoch) {
      workload.demands.clear();
      for (int sample = 0; sample < 300; ++sample) {
        const uint64_t file = random() % 5000;
        workload.demands[{kFirstJob + file % kJobs, Cat("file", file)}].reads += 1024;
      }
      EXPECT_EQ(Steps(1), 0) << seed;
    }
  }
}

TEST_F(EpochPolicy, FewSamplesTakeMoreEpochsToProveTheSameGain) {
  workload.noise = 0.4;
  Heat("hot");
  EXPECT_EQ(Steps(3), 0);
  EXPECT_GT(Steps(10), 0);
}

// The gain is measured here, as the busiest group's time under the two maps.
TEST_F(EpochPolicy, MovesInTheFirstEpochInWhichTheGainHasPassedTheCost) {
  int waits = 0;
  for (uint32_t seed = 1; seed <= 30; ++seed) {
    std::mt19937 random(seed);
    const uint64_t files = 100 << random() % 5;
    Reset(files);
    workload.demands.clear();
    const auto size = static_cast<double>(2000 << random() % 4);
    seed % 2 == 0 ? Heat("hot", size) : Poll(size);
    const double before = Busiest();
    v1::BalanceDecision decision;
    while (decision.moves().empty() && memory.epoch() < 100) decision = Step();
    ASSERT_FALSE(decision.moves().empty()) << seed;
    const double gain = before - Busiest();
    const auto trials = static_cast<double>(memory.epoch() - 1);
    const auto pins =
        std::ranges::count(decision.moves(), v1::BalanceMove::PIN, &v1::BalanceMove::kind);
    EXPECT_GT(decision.cost_seconds(),
              static_cast<double>(pins * files) * workload.times.moved_inode / kGroups)
        << seed;
    EXPECT_NEAR(decision.gain_seconds(), trials * gain, 1e-9) << seed;
    EXPECT_GT(trials * gain, decision.cost_seconds()) << seed;
    EXPECT_LE((trials - 1) * gain, decision.cost_seconds()) << seed;
    waits += trials > 1 ? 1 : 0;
  }
  EXPECT_GT(waits, 5);
}

TEST_F(EpochPolicy, NeverMovesForALoadThatWouldTakeTooLongToPay) {
  workload.times.read = workload.times.forward = 1e-7;
  Heat("hot", 1000);
  EXPECT_EQ(Steps(200), 0);
}

TEST_F(EpochPolicy, UndoesWhatNoLongerPaysButNotWhileTheClusterIsIdle) {
  for (const bool pins : {false, true}) {
    Reset();
    workload.demands.clear();
    pins ? Poll() : Heat("hot");
    const int placed = Steps(2);
    ASSERT_GT(pins ? map.pins_size() : map.exceptions_size(), 0);
    workload.demands.clear();
    EXPECT_EQ(Steps(100), 0);
    workload.demands[{kRootId, "elsewhere"}].reads = 1000;
    EXPECT_EQ(Steps(2 * MoveHistory::kFirstRest - 1), 0);
    EXPECT_EQ(Steps(1), placed);
    EXPECT_EQ(map.pins_size() + map.exceptions_size(), 0);
  }
}

TEST_F(EpochPolicy, KeepsAPinWhoseLoadIsInDirectoriesThatAreNewerThanTheSurvey) {
  Poll();
  ASSERT_EQ(Steps(2), kJobs);
  workload.demands.clear();
  for (const v1::Pin& pin : map.pins())
    workload.demands[{kPinnedIdBit | uint64_t{pin.number()} << kPinnedCountBits | 1, ""}].listings =
        2000;
  EXPECT_EQ(Steps(50), 0);
}

TEST_F(EpochPolicy, LeavesWhatWasPlacedByHandOrByCount) {
  for (const char* name : {"hand", "count"}) {
    v1::Exception& exception = *map.add_exceptions();
    exception.set_name(name);
    exception.set_kind(v1::Exception::PATH_WALK);
    exception.set_automatic(exception.name() == "count");
  }
  workload.demands[{kRootId, "elsewhere"}].reads = 1000;
  EXPECT_EQ(Steps(50), 0);
}

TEST_F(EpochPolicy, LeavesADirectoryThatWasRenamedOutOfAHandPin) {
  v1::Pin& pin = *map.add_pins();
  pin.set_number(1);
  pin.add_lineage(kFirstJob);
  for (uint64_t job = 0; job < kJobs / 2; ++job) pin.add_directories(kFirstJob + job);
  Poll();
  EXPECT_GT(Steps(20), 0);
  for (uint64_t job = 0; job < kJobs / 2; ++job) EXPECT_FALSE(moved_in.contains(Cat("/", job)));
}

TEST_F(EpochPolicy, PinsOfRemovedDirectoriesTakeNoRoom) {
  for (uint32_t number = 1000; map.pins_size() < kMaxPins / 2; ++number) {
    v1::Pin& pin = *map.add_pins();
    pin.set_number(number);
    pin.set_by_policy(true);
    pin.add_lineage(number);
  }
  Poll();
  EXPECT_EQ(Steps(2), kJobs);
}

TEST_F(EpochPolicy, UndoesAPinWhoseLoadIsAllInAHandPinInsideIt) {
  constexpr uint64_t kInner = 999;
  tree = {};
  tree.Add(kRootId, DirectoryTree::kNone, "");
  tree.Add(kFirstJob, 0, "outer");
  tree.Add(kInner, 1, "inner");
  tree.Add(kFirstJob + 1, 0, "other");
  tree.SumUp();
  for (const uint64_t directory : {kFirstJob, kInner}) {
    v1::BalanceMove move;
    move.set_kind(v1::BalanceMove::PIN);
    move.set_directory(directory);
    Repin(move);
  }
  map.mutable_pins(1)->set_by_policy(false);
  workload.demands[{kInner, ""}].listings = 50'000;
  Steps(20);
  ASSERT_EQ(map.pins_size(), 1);
  EXPECT_EQ(map.pins(0).number(), kInner);
}

TEST_F(EpochPolicy, EachMoveOfATargetWaitsTwiceAsLongAsTheLast) {
  size_t most = 0;
  for (uint32_t seed = 1; seed <= 6; ++seed) {
    std::mt19937 random(seed);
    Reset();
    while (memory.epoch() < 300) {
      DrawLoad(random);
      Steps(static_cast<int>(1 + random() % 12));
    }
    for (const auto& [target, epochs] : moved_in) {
      most = std::max(most, epochs.size());
      for (size_t i = 1; i < epochs.size(); ++i)
        EXPECT_GE(epochs[i] - epochs[i - 1], MoveHistory::kFirstRest << (i - 1))
            << seed << " " << target;
    }
  }
  EXPECT_GE(most, 4);
}

TEST_F(EpochPolicy, ALoadThatSwingsEndsWithBothOfItsHotSpotsSpread) {
  for (const int period : {3, 8, 30}) {
    Reset();
    auto swing = [&](int times) {
      int moves = 0;
      for (int half = 0; half < 2 * times; ++half) {
        workload.demands.clear();
        Heat(half % 2 == 0 ? "left" : "right");
        moves += Steps(period);
      }
      return moves;
    };
    swing(8);
    EXPECT_EQ(swing(8), 0) << period;
    for (const char* name : {"left", "right"}) {
      workload.demands.clear();
      Heat(name);
      EXPECT_LT(Busiest(), 0.6 * 50'000 * workload.times.read) << period << " " << name;
    }
  }
}

TEST_F(EpochPolicy, TheLearnedPolicyPinsOnlyWhatItsModelNames) {
  Poll();
  for (int epoch = 0; epoch < 5; ++epoch)
    EXPECT_TRUE(Step([](const SubtreeFeatures&) { return 0.0; }).moves().empty());
  for (int epoch = 0; epoch < 2; ++epoch) Step([](const SubtreeFeatures&) { return 0.1; });
  EXPECT_EQ(map.pins_size(), kJobs);
}

TEST_F(EpochPolicy, AFullMemoryTakesNoNewcomerAndForgetsOnlyWhatHasRested) {
  for (size_t i = 0; i < kMaxRememberedTargets; ++i) {
    v1::BalanceMemory::Target& target = *memory.add_targets();
    target.set_name(Cat("old", i));
    target.set_moves(3);
  }
  Heat("hot");
  EXPECT_EQ(Steps(4 * MoveHistory::kFirstRest - 1), 0);
  EXPECT_EQ(memory.targets_size(), kMaxRememberedTargets);
  EXPECT_GT(Steps(2), 0);
  EXPECT_LE(memory.targets_size(), kMaxRememberedTargets);
  memory.set_epoch(2 * MoveHistory::kForgottenAfter);
  Step();
  EXPECT_EQ(memory.targets_size(), map.exceptions_size() + map.pins_size());
}

TEST(WorkloadOfOneEpoch, TakesEachGroupsSamplesFromItsOwnTimeOnAndAtFullWeight) {
  std::array<Workload::Epochs, 2> groups;
  for (Workload::Epochs& epochs : groups) {
    v1::Epoch& epoch = *epochs.Add();
    epoch.set_stride(8);
    epoch.set_age(1);
    for (int64_t time = 0; time < 10; ++time) epoch.add_samples()->set_time_ns(time);
  }
  const Workload workload =
      Workload::From(std::array<const Workload::Epochs*, 2>{groups.data(), &groups[1]},
                     std::array<int64_t, 2>{7, 9});
  EXPECT_EQ(workload.demands.begin()->second.reads, (3 + 1) * 8);
  EXPECT_DOUBLE_EQ(workload.noise, 1 / std::sqrt(3.0));
}

}  // namespace

}  // namespace kestrelfs::libfs
