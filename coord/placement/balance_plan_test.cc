#include "coord/placement/balance_plan.h"

#include <gtest/gtest.h>

#include <random>

#include "common/base/strings.h"
#include "common/rules/placement.h"

namespace kestrelfs::coord {
namespace {

constexpr uint32_t kBalancedGroups = 16;

class BalanceTest : public ::testing::Test {
 protected:
  BalanceTest() {
    const std::vector<uint32_t> slots = DealSlots(kBalancedGroups);
    map_.mutable_slots()->Add(slots.begin(), slots.end());
  }

  // `unique` files whose names differ, and the `repeated` ones in directories of their own.
  std::vector<Census> Count(uint64_t unique, const std::map<std::string, uint64_t>& repeated) {
    Placement placement({map_.slots().begin(), map_.slots().end()});
    for (const v1::Exception& exception : map_.exceptions()) {
      exception.kind() == v1::Exception::PATH_WALK
          ? placement.AddPathWalk(exception.name())
          : placement.AddOverride(exception.name(), exception.group());
    }
    std::vector<Census> groups(kBalancedGroups, {unique / kBalancedGroups});
    for (const auto& [name, count] : repeated) {
      for (uint64_t parent = 2; parent < 2 + count; ++parent) {
        Census& owner = groups[placement.Owner(parent, name)];
        ++owner.inodes;
        ++owner.names[name];
      }
    }
    return groups;
  }

  int Balance(const std::vector<Census>& groups) {
    const v1::BalancePlan plan = PlanBalance(map_, groups, kDefaultEpsilon);
    for (const auto& change : plan.changes())
      SetException(change.exception(), *map_.mutable_exceptions());
    return plan.changes_size();
  }

  v1::ClusterMap map_;
};

TEST_F(BalanceTest, ReachesEpsilonSettlesAndShrinksAgain) {
  std::mt19937_64 random(3);
  for (int round = 0; round < 30; ++round) {
    std::map<std::string, uint64_t> repeated;
    for (size_t count = 1 + random() % 12; count > 0; --count)
      repeated[Cat("name", random())] = 100 + random() % 8000;
    const uint64_t unique = 20'000 + random() % 100'000;
    Balance(Count(unique, repeated));
    std::vector<uint64_t> inodes;
    for (const Census& group : Count(unique, repeated)) inodes.push_back(group.inodes);
    EXPECT_TRUE(IsBalanced(inodes, 1.2 * kDefaultEpsilon)) << round;

    int rounds = 0;
    while (Balance(Count(unique, repeated)) > 0) ASSERT_LT(++rounds, 4) << round;
    Balance(Count(unique, {}));
    EXPECT_EQ(map_.exceptions_size(), 0);
  }
}

TEST_F(BalanceTest, PrefersAnOverrideWhereThatIsEnough) {
  const Placement ring({map_.slots().begin(), map_.slots().end()});
  std::map<std::string, uint64_t> colliding;
  for (int i = 0; colliding.size() < 2; ++i) {
    if (ring.Owner(0, Cat(i)) == 5) colliding[Cat(i)] = 900;
  }
  ASSERT_EQ(Balance(Count(100'000, colliding)), 1);
  EXPECT_EQ(map_.exceptions(0).kind(), v1::Exception::OVERRIDE);
}

}  // namespace
}  // namespace kestrelfs::coord
