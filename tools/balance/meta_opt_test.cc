#include "tools/balance/meta_opt.h"

#include <gtest/gtest.h>

#include <random>

#include "common/base/strings.h"

namespace kestrelfs::libfs {

namespace {

class MetaOpt : public ::testing::Test {
 protected:
  static constexpr uint32_t kGroups = 5;
  static constexpr uint64_t kJobs = 40;

  MetaOpt() {
    const std::vector<uint32_t> slots = DealSlots(kGroups);
    map.mutable_slots()->Assign(slots.begin(), slots.end());
    for (uint32_t group = 0; group < kGroups; ++group) map.add_groups();
    map.add_stores();
    tree.Add(kRootId, DirectoryTree::kNone, "");
    for (uint64_t job = 0; job < kJobs; ++job) tree.Add(IdOfJob(job), 0, Cat(job), 100);
    tree.SumUp();
  }

  static uint64_t IdOfJob(uint64_t job) { return 100 + job; }

  MovePlan Plan() const {
    EXPECT_TRUE(rules::CheckMap(map).ok());
    return PlanByCost({workload, tree, rules::ClusterLayout(map)});
  }

  void Follow(const MovePlan& plan) {
    for (const MovePlan::Step& step : plan.steps) {
      const auto& [kind, target, group] = step.move;
      if (kind == Move::Kind::kPin) {
        v1::Pin& pin = *map.add_pins();
        pin.set_number(map.pins_size());
        pin.set_group(group);
        pin.set_by_policy(true);
        pin.add_lineage(IdOfJob(std::stoul(target.substr(1))));
        pin.add_directories(pin.lineage(0));
      } else {
        v1::Exception& exception = *map.add_exceptions();
        exception.set_name(target);
        exception.set_kind(kind == Move::Kind::kOverride ? v1::Exception::OVERRIDE
                                                         : v1::Exception::PATH_WALK);
        exception.set_group(group);
        exception.set_by_policy(true);
      }
    }
  }

  v1::ClusterMap map;
  DirectoryTree tree;
  Workload workload{.times = {2e-6, 50e-6, 2e-6, 1e-7, 2e-6, 1e-5}, .active_seconds = 10};
};

TEST_F(MetaOpt, LeavesAnEvenLoadAlone) {
  for (uint64_t file = 0; file < 5000; ++file)
    workload.demands[{IdOfJob(file % kJobs), Cat(file)}].reads = 4;
  EXPECT_TRUE(Plan().steps.empty());
}

TEST_F(MetaOpt, PinsDirectoriesThatAreOftenListed) {
  for (uint64_t job = 0; job < kJobs; ++job)
    workload.demands[{IdOfJob(job), ""}] = {.listings = 100, .listed_items = 300};
  const MovePlan plan = Plan();
  EXPECT_EQ(plan.steps.size(), kJobs);
  EXPECT_LT(std::ranges::max(plan.after), std::ranges::max(plan.before) / 4);
}

TEST_F(MetaOpt, PinsOnlyDirectoriesThatStayBusy) {
  for (const bool in_turn : {true, false}) {
    Workload::Epochs epochs[kGroups];
    v1::Epoch& epoch = *epochs[0].Add();
    epoch.set_stride(kGroups);
    for (uint64_t i = 0; i < 50 * kJobs; ++i) {
      v1::Event& sample = *epoch.add_samples();
      sample.set_kind(v1::Event::LIST);
      sample.mutable_key()->set_parent(IdOfJob(in_turn ? i / 50 : i % kJobs));
      sample.set_nanos(2000);
      sample.set_time_ns(static_cast<int64_t>(i));
    }
    workload = Workload::From(std::array<const Workload::Epochs*, kGroups>{
        &epochs[0], &epochs[1], &epochs[2], &epochs[3], &epochs[4]});
    EXPECT_EQ(Plan().steps.size(), in_turn ? 0 : kJobs);
  }
}

TEST_F(MetaOpt, SpreadsAHotNameEvenIfItsDirectoriesFallUnevenly) {
  for (uint64_t first = 0; first + 12 <= kJobs; ++first) {
    workload.demands.clear();
    for (uint64_t job = first; job < first + 12; ++job)
      workload.demands[{IdOfJob(job), "hot"}].writes = 100;
    EXPECT_EQ(Plan().steps.at(0).move.kind, Move::Kind::kPathWalk) << first;
  }
}

TEST_F(MetaOpt, DoesNotMoveWhatCostsMoreToMoveThanItSaves) {
  for (uint64_t job = 0; job < kJobs; ++job) workload.demands[{IdOfJob(job), ""}].listings = 100;
  workload.times.moved_inode = 1e-2;
  EXPECT_TRUE(Plan().steps.empty());
}

TEST_F(MetaOpt, LeavesAloneWhatWasPlacedByHand) {
  for (uint64_t job = 0; job < kJobs; ++job) workload.demands[{IdOfJob(job), "hot"}].reads = 1000;
  v1::Exception& exception = *map.add_exceptions();
  exception.set_name("hot");
  exception.set_kind(v1::Exception::OVERRIDE);
  const MovePlan plan = Plan();
  EXPECT_FALSE(plan.steps.empty());
  for (const MovePlan::Step& step : plan.steps) EXPECT_EQ(step.move.kind, Move::Kind::kPin);
}

TEST_F(MetaOpt, ASecondPlanForTheSameLoadIsEmpty) {
  const v1::ClusterMap plain = map;
  for (uint32_t seed = 1; seed <= 30; ++seed) {
    std::mt19937 random(seed);
    map = plain;
    workload.demands.clear();
    for (int i = 0; i < 60; ++i) {
      const uint64_t job = IdOfJob(random() % kJobs);
      workload.demands[{job, Cat("hot", random() % 2)}] = {
          .reads = 1e3 + static_cast<double>(random() % 3000)};
      workload.demands[{job, ""}].listings += static_cast<double>(random() % 100);
    }
    const MovePlan first = Plan();
    EXPECT_LT(std::ranges::max(first.after), std::ranges::max(first.before) / 1.3) << seed;
    Follow(first);
    for (auto& [key, demand] : workload.demands)
      demand.reads *= 0.9 + static_cast<double>(random() % 20) / 100;
    EXPECT_TRUE(Plan().steps.empty()) << seed;
  }
}

}  // namespace

}  // namespace kestrelfs::libfs
