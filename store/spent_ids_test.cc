#include "store/spent_ids.h"

#include <gtest/gtest.h>

#include <random>
#include <set>

#include "common/testing.h"
#include "common/time.h"
#include "kv/database.h"

namespace kestrelfs::store {
namespace {

TEST(SpentIds, StaySpentAsTheyAreFoldedAndLeaveNewIdsFree) {
  const testing::TemporaryFolder folder;
  const auto database = *kv::Database::Open({{folder / "index", 1, true}, "store", 0, {"spent"}});
  constexpr kv::Table kTable{1};
  constexpr uint64_t kWriters = 3;
  std::mt19937_64 random(1);
  std::set<BlobId> deleted;
  int64_t now_ns = WallNanos();
  constexpr uint64_t kFirst = uint64_t{1} << 50;
  uint64_t next = 100;
  auto step = [&](bool deletes) {
    return database->Write([&](kv::Transaction& txn) {
      SpentIds spent(txn, kTable, now_ns);
      for (int i = 0; deletes && i < 100; ++i)
        spent.Add(*deleted.insert({random() % kWriters, kFirst + random() % next++}).first);
      std::string cursor;
      do {
        spent.Fold(cursor);
      } while (!cursor.empty());
      for (const BlobId& id : deleted) EXPECT_TRUE(spent.Contains(id));
      for (uint64_t writer = 0; writer < kWriters; ++writer)
        EXPECT_FALSE(spent.Contains({writer, kFirst + next}));
      EXPECT_FALSE(spent.Contains({kWriters, 0}));
      EXPECT_FALSE(spent.Contains({0, 0}));  // Another client, with the same upper half.
      if (!deletes) {
        EXPECT_EQ(txn.Count(kTable), kWriters);
      }
      return absl::OkStatus();
    });
  };
  for (int round = 0; round < 30; ++round, now_ns += Duration(std::chrono::minutes(20)).count())
    ASSERT_TRUE(step(/*deletes=*/true).ok());
  now_ns += Duration(2 * kReceiptLifetime).count();
  ASSERT_TRUE(step(/*deletes=*/false).ok());
}

}  // namespace
}  // namespace kestrelfs::store
