#include "store/spent_ids.h"

#include <gtest/gtest.h>

#include <random>
#include <set>

#include "common/base/testing.h"
#include "common/base/time.h"
#include "common/kv/database.h"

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

TEST(SpentIds, ACoverFromElsewhereIsNotHiddenByAYoungRecord) {
  const testing::TemporaryFolder folder;
  const auto database = *kv::Database::Open({{folder / "index", 1, true}, "store", 0, {"spent"}});
  ASSERT_TRUE(database
                  ->Write([&](kv::Transaction& txn) {
                    SpentIds spent(txn, kv::Table{1}, WallNanos());
                    spent.Add({7, 5});
                    spent.Add({7, 20});
                    EXPECT_FALSE(spent.Contains({7, 3}));
                    EXPECT_EQ(spent.FindCover({7, 5}), std::nullopt);
                    spent.AddCover({7, 9});
                    spent.AddCover({7, 8});
                    for (const uint64_t low : {3, 5, 9})
                      EXPECT_EQ(spent.FindCover({7, low}), (BlobId{7, 9}));
                    EXPECT_TRUE(spent.Contains({7, 3}));
                    EXPECT_FALSE(spent.Contains({7, 10}));
                    EXPECT_TRUE(spent.Contains({7, 20}));
                    EXPECT_EQ(txn.Count(kv::Table{1}), 2);
                    return absl::OkStatus();
                  })
                  .ok());
}

TEST(SpentIds, ACoverFromElsewhereCountsBelowARecordThatHasGrownOld) {
  const testing::TemporaryFolder folder;
  const auto database = *kv::Database::Open({{folder / "index", 1, true}, "store", 0, {"spent"}});
  const int64_t start_ns = WallNanos();
  const int64_t lifetime_ns = Duration(kReceiptLifetime).count();
  testing::Must(database->Write([&](kv::Transaction& txn) {
    SpentIds(txn, kv::Table{1}, start_ns).Add({7, 9});
    SpentIds(txn, kv::Table{1}, start_ns + lifetime_ns / 2).Add({7, 5});
    SpentIds spent(txn, kv::Table{1}, start_ns + lifetime_ns + 1);
    spent.AddCover({7, 8});
    EXPECT_TRUE(spent.Contains({7, 3}));
    EXPECT_TRUE(spent.Contains({7, 5}));
    return absl::OkStatus();
  }));
}

}  // namespace
}  // namespace kestrelfs::store
