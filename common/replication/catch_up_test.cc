#include "common/replication/catch_up.h"

#include <gtest/gtest.h>

#include <random>

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/base/testing.h"

namespace kestrelfs::replication {
namespace {

using testing::Must;

class TestReplica {
 public:
  kv::Database& database() { return *database_; }

  void CommitAtRandom(std::mt19937_64& random, size_t budget) {
    kv::Changes changes(2);
    for (size_t count = random() % 6; count > 0; --count) {
      const size_t size = random() % 8 == 0 ? kMiB : 9;
      kv::Change& change = changes[random() % 2][Cat("key", random() % 30)];
      if (random() % 4 != 0) change = std::string(size, static_cast<char>(random()));
    }
    const absl::Status status = database_->WriteLocally([&](kv::Transaction& txn) {
      for (size_t table = 0; table < changes.size(); ++table) {
        for (const auto& [key, value] : changes[table])
          value ? txn.Put({table}, key, *value) : txn.Delete({table}, key);
      }
      return ExtendHistory(txn, changes, random(), budget);
    });
    ASSERT_TRUE(status.ok()) << status;
  }

  v1::Tail Tail() {
    v1::Tail tail;
    Look([&](kv::Transaction& txn) { tail = Must(ReadTail(txn)); });
    return tail;
  }

  std::map<std::string, size_t> Digest() {
    std::map<std::string, size_t> digest;
    Look([&](kv::Transaction& txn) {
      for (const size_t table : {0, 1}) {
        txn.Scan({table}, "", [&](std::string_view key, std::string_view value) {
          if (!kv::IsLocal({table}, key))
            digest[Cat(table, key)] = std::hash<std::string_view>()(value);
          return true;
        });
      }
    });
    return digest;
  }

 private:
  void Look(absl::FunctionRef<void(kv::Transaction&)> look) {
    const absl::Status status = database_->ReadLocally([&](kv::Transaction& txn) {
      look(txn);
      return absl::OkStatus();
    });
    ASSERT_TRUE(status.ok()) << status;
  }

  testing::TemporaryFolder folder_;
  std::unique_ptr<kv::Database> database_ =
      Must(kv::Database::Open({{folder_ / "replica", 1, true}, "test", 0, {"records"}}));
};

TEST(CatchUp, LevelsAFollowerThatLagsDivergesOrIsInterrupted) {
  std::mt19937_64 random(7);
  TestReplica primary;
  TestReplica follower;
  int wipes = 0;
  int undone = 0;
  constexpr int kRounds = 60;
  constexpr size_t kBudget = 1500;
  for (int round = 0; round < kRounds; ++round) {
    const bool diverges = follower.Tail().index() != 0 && random() % 3 == 0;
    if (diverges) follower.CommitAtRandom(random, kBudget);
    // As one of an earlier group of the same number does.
    if (diverges && random() % 4 == 0) follower.CommitAtRandom(random, kBudget);
    for (size_t count = random() % 16 + (round == 0 ? 1 : 0); count > 0; --count)
      primary.CommitAtRandom(random, kBudget);

    CatchUp plan = Must(CatchUp::From(primary.database(), follower.Tail(), /*in_sync=*/false));
    for (bool wiped = false;;) {
      const CatchUp::Step step = Must(plan.Next());
      wiped |= step.parts.back().wipe();
      ASSERT_TRUE(ApplyParts(step.parts, follower.database()).ok());
      if (step.index) {
        ASSERT_EQ(follower.Digest(), primary.Digest()) << round;
        ASSERT_EQ(follower.Tail().index(), *step.index);
        wipes += wiped ? 1 : 0;
        undone += diverges && !wiped ? 1 : 0;
        break;
      }
      ASSERT_EQ(follower.Tail().index(), 0U);
      if (random() % 8 == 0) break;
      primary.CommitAtRandom(random, kBudget);
    }
  }
  EXPECT_GT(wipes, 1);
  EXPECT_LT(wipes, kRounds * 2 / 3);
  EXPECT_GT(undone, 1);
}

TEST(CatchUp, RefusesToOverwriteAFollowerThatIsFarAhead) {
  std::mt19937_64 random(1);
  TestReplica stale;
  TestReplica follower;
  for (int i = 0; i < 2; ++i) follower.CommitAtRandom(random, kMiB);
  EXPECT_EQ(
      ErrorNumber(CatchUp::From(stale.database(), follower.Tail(), /*in_sync=*/true).status()),
      ERANGE);
}

}  // namespace
}  // namespace kestrelfs::replication
