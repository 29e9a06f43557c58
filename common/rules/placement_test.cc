#include "common/rules/placement.h"

#include <numeric>
#include <set>

#include "absl/strings/str_format.h"
#include "common/base/limits.h"
#include "common/base/testing.h"

namespace kestrelfs {

namespace {

// These are part of the disk format. If they change, stored files can no longer be found.
TEST(Placement, HashesAreFixed) {
  std::vector<uint32_t> identity(kRingSlots);
  std::iota(identity.begin(), identity.end(), 0);
  Placement placement(identity);
  placement.AddPathWalk("Makefile");
  EXPECT_EQ(placement.Owner(0, ""), 0x2d06800538d394c2U % kRingSlots);
  EXPECT_EQ(placement.Owner(7, "image-1.png"), 1556U);
  EXPECT_EQ(placement.Owner(7, "Makefile"), 10145U);
}

TEST(Placement, OnlyPathWalkDependsOnTheParent) {
  Placement placement(DealSlots(16));
  placement.AddPathWalk("walked");
  placement.AddOverride("pinned", 11);
  std::set<uint32_t> walked;
  for (uint64_t parent = 1; parent < 500; ++parent) {
    EXPECT_EQ(placement.Owner(parent, "plain"), placement.OwnerByName("plain"));
    EXPECT_EQ(placement.Owner(parent, "pinned"), 11U);
    walked.insert(placement.Owner(parent, "walked"));
  }
  EXPECT_EQ(walked.size(), 16U);
  EXPECT_EQ(placement.OwnerByName("walked"), std::nullopt);
}

TEST(Placement, SharesAreEvenAndGrowingMovesOneShare) {
  std::vector<uint32_t> ring = DealSlots(1);
  for (uint32_t groups = 2; groups <= kMaxGroups; ++groups) {
    const std::vector<uint32_t> grown = DealSlots(groups, ring);
    std::vector<double> shares(groups);
    for (size_t slot = 0; slot < kRingSlots; ++slot) {
      ++shares.at(grown[slot]);
      ASSERT_TRUE(grown[slot] == ring[slot] || grown[slot] == groups - 1);
    }
    const double even = 1.0 * kRingSlots / groups;
    ASSERT_THAT(shares, ::testing::Each(::testing::DoubleNear(even, even / 100)));
    ring = grown;
  }
}

TEST(Placement, SimilarNamesSpreadEvenly) {
  const Placement placement(DealSlots(16));
  std::vector<double> counts(16);
  for (int i = 0; i < 2'000'000; ++i)
    ++counts[placement.Owner(1, absl::StrFormat("n%08d_%d.JPEG", i / 2000, i % 2000))];
  EXPECT_THAT(counts, ::testing::Each(::testing::DoubleNear(125'000, 1250)));
}

}  // namespace

}  // namespace kestrelfs
