#include "common/rules/snapshot_ids.h"

#include <gtest/gtest.h>

#include <set>

#include "common/rules/placement.h"

namespace kestrelfs {
namespace {

TEST(SnapshotIds, AreDistinctAndLeadBack) {
  const uint64_t last_range = uint64_t{kLastIdRangeWithSnapshots} << 48;
  const std::vector<uint64_t> stored = {
      kRootId, 2, uint64_t{1} << 32, (uint64_t{1} << 33) - 1, last_range | 2, kPinnedIdBit | 2};
  std::set<uint64_t> seen(stored.begin(), stored.end());
  for (uint64_t snapshot = 1'000'000; snapshot < 1'000'000 + (1U << 16); ++snapshot) {
    for (const uint64_t id : stored) {
      const uint64_t shown = FlipId(snapshot, id);
      ASSERT_TRUE(seen.insert(shown).second);
      ASSERT_TRUE(IsWithinSnapshot(shown) && shown >> 63 == 0);
      ASSERT_EQ(FlipId(snapshot, shown), id);
    }
  }
}

}  // namespace
}  // namespace kestrelfs
