#include "common/kv/commit_log.h"

#include <fcntl.h>

#include <fstream>
#include <map>

#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/testing.h"
#include "common/kv/database.h"

namespace kestrelfs::kv {

namespace {

class CommitLogTest : public ::testing::Test {
 protected:
  using Contents = std::map<std::string, std::string>;
  static constexpr Table kData{1};
  static constexpr size_t kRecordBytes = 4096;

  absl::StatusOr<std::unique_ptr<Database>> Open(std::string_view name) {
    return Database::Open({{folder_ / name, 1, true}, "test", 0, {"data"}});
  }

  // An empty value deletes.
  void Commit(const Contents& writes) {
    testing::Must(database_->Write([&](Transaction& txn) {
      for (const auto& [key, value] : writes)
        value.empty() ? txn.Delete(kData, key) : txn.Put(kData, key, value);
      return absl::OkStatus();
    }));
  }

  static Contents ReadAll(Transaction& txn) {
    Contents found;
    txn.Scan(kData, "", [&](std::string_view key, std::string_view value) {
      EXPECT_TRUE(found.empty() || found.rbegin()->first < key);
      return found.emplace(key, value).second;
    });
    for (const auto& [key, value] : found) EXPECT_TRUE(txn.Get(kData, key) == value);
    EXPECT_EQ(txn.Count(kData), found.size());
    return found;
  }

  static Contents ReadAll(Database& database) {
    Contents found;
    testing::Must(database.Read([&](Transaction& txn) {
      found = ReadAll(txn);
      return absl::OkStatus();
    }));
    return found;
  }

  // Copies the files as a crash would leave them, and returns the copy's log.
  std::string Crash() {
    std::filesystem::remove_all(folder_ / "crashed");
    std::filesystem::create_directory(folder_ / "crashed");
    // To their ends, which a checkpoint in the background may move meanwhile.
    for (const std::string name : {"/commits.log", "/data.mdb"})
      std::ofstream(folder_ / "crashed" + name) << std::ifstream(folder_ / "live" + name).rdbuf();
    return folder_ / "crashed/commits.log";
  }

  static void Damage(const std::string& log, size_t record) {
    testing::Must(
        testing::Must(LocalFile::Open(log, O_WRONLY)).WriteAt("!", record * kRecordBytes + 20));
  }

  testing::TemporaryFolder folder_;
  std::unique_ptr<Database> database_ = testing::Must(Open("live"));
};

TEST_F(CommitLogTest, EveryCommitSurvivesACrashAcrossCheckpoints) {
  std::mt19937 random(1);
  Contents expected;
  for (int round = 0; round < 300; ++round) {
    Contents writes;
    // Now and then one that fills the log, or that does not fit it at all.
    const size_t large = round % 40 == 39 ? (3 + round % 7) * kMiB : 0;
    if (large > 0 || round % 40 == 1) writes["large"] = std::string(large, 'x');
    for (int i = 0; i < 4; ++i) writes[Cat(random() % 30)] = random() % 3 == 0 ? "" : Cat(round);
    for (const auto& [key, value] : writes)
      value.empty() ? void(expected.erase(key)) : void(expected[key] = value);
    testing::Must(database_->Write([&](Transaction& txn) {
      for (const auto& [key, value] : writes)
        value.empty() ? txn.Delete(kData, key) : txn.Put(kData, key, value);
      EXPECT_TRUE(ReadAll(txn) == expected);
      return absl::OkStatus();
    }));
    ASSERT_TRUE(ReadAll(*database_) == expected) << round;
    if (round % 13 == 0) {
      Crash();
      ASSERT_TRUE(ReadAll(*testing::Must(Open("crashed"))) == expected) << round;
    }
  }
}

TEST_F(CommitLogTest, CommitsGoOnWhileCheckpointsRun) {
  std::mt19937 random(2);
  Contents expected;
  for (int round = 0; round < 40; ++round) {
    Contents writes;
    while (writes.size() < kMaxLoggedKeys / 5)
      writes[Cat(random() % (2 * kMaxLoggedKeys))] = random() % 3 == 0 ? "" : Cat(round);
    for (const auto& [key, value] : writes)
      value.empty() ? void(expected.erase(key)) : void(expected[key] = value);
    Commit(writes);
    if (round % 6 != 5) continue;
    Crash();
    ASSERT_TRUE(ReadAll(*database_) == expected) << round;
    ASSERT_TRUE(ReadAll(*testing::Must(Open("crashed"))) == expected) << round;
  }
}

TEST_F(CommitLogTest, BothHalvesCountUntilTheFirstIsStored) {
  const std::string path = folder_ / "log";
  CommitLog log(testing::Must(LocalFile::Open(path, O_RDWR | O_CREAT)));
  auto append = [&](const std::string& key, const std::string& value) {
    ASSERT_TRUE(testing::Must(log.Append({{{key, value}}})));
  };
  auto replay = [&](uint64_t epoch) -> absl::StatusOr<TableChanges> {
    Changes changes(1);
    KFS_RETURN_IF_ERROR(
        CommitLog(testing::Must(LocalFile::Open(path, O_RDONLY))).Replay(epoch, changes));
    return changes.front();
  };
  log.Restart(7);
  append("a", "1");
  append("b", "1");
  const uint64_t second = log.Turn().value_or(0);
  append("a", "2");
  EXPECT_EQ(testing::Must(replay(7)), (TableChanges{{"a", "2"}, {"b", "1"}}));
  EXPECT_EQ(testing::Must(replay(second)), (TableChanges{{"a", "2"}}));
  // The last record of a half was not torn, if the other half goes on from it.
  Damage(path, 1);
  EXPECT_THAT(replay(7).status().ToString(), ::testing::HasSubstr("fails its checksum"));

  const uint64_t third = log.Turn().value_or(0);
  append("a", "3");
  EXPECT_EQ(testing::Must(replay(second)), (TableChanges{{"a", "3"}}));
  EXPECT_EQ(testing::Must(replay(third)), (TableChanges{{"a", "3"}}));
}

TEST_F(CommitLogTest, ATornLastCommitIsDroppedWhole) {
  Commit({{"a", "1"}});
  Commit({{"a", "2"}, {"b", "2"}});
  Damage(Crash(), 1);
  EXPECT_EQ(ReadAll(*testing::Must(Open("crashed"))), (Contents{{"a", "1"}}));
}

TEST_F(CommitLogTest, DamageBeforeTheEndAndAMissingLogAreRefused) {
  Commit({{"a", "1"}});
  Commit({{"b", "2"}});
  Damage(Crash(), 0);
  EXPECT_THAT(Open("crashed").status().ToString(), ::testing::HasSubstr("fails its checksum"));
  std::filesystem::remove(Crash());
  EXPECT_THAT(Open("crashed").status().ToString(), ::testing::HasSubstr("commits.log"));
}

TEST_F(CommitLogTest, RecordsFromBeforeACheckpointAreNotReplayed) {
  Commit({{"a", "old"}});
  Commit({{"a", "older record"}});
  Commit({{"a", std::string(kMaxLogBytes, 'x')}});
  Commit({{"a", "new"}});
  Crash();
  EXPECT_EQ(ReadAll(*testing::Must(Open("crashed"))), (Contents{{"a", "new"}}));
}

}  // namespace

}  // namespace kestrelfs::kv
