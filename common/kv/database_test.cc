#include "common/kv/database.h"

#include <lmdb.h>

#include <filesystem>
#include <map>
#include <thread>

#include "common/base/local_file.h"
#include "common/base/testing.h"
#include "common/kv/free_pages.h"
#include "common/kv/record.h"
#include "proto/disk.pb.h"

namespace kestrelfs::kv {

namespace {

using testing::Must;

class DatabaseTest : public ::testing::Test {
 protected:
  static constexpr Table kTable{1};

  testing::TemporaryFolder folder_;
  Database::Options options_{
      {folder_ / "db", /*volume=*/7, /*may_create=*/true}, "mnode", 2, {"table"}};
};

TEST_F(DatabaseTest, RefusesANewerFormat) {
  Must(Must(Database::Open(options_))->Write([](Transaction& txn) {
    v1::Identity identity;
    identity.set_format(kDiskFormat + 1);
    PutRecord(txn, kMeta, "identity", identity);
    return absl::OkStatus();
  }));
  EXPECT_THAT(Database::Open(options_).status().ToString(),
              ::testing::HasSubstr(Cat("has format ", kDiskFormat + 1)));
}

TEST_F(DatabaseTest, RefusesAnotherServersData) {
  Must(Database::Open(options_));
  options_.number = 3;
  EXPECT_THAT(Database::Open(options_).status().ToString(),
              ::testing::HasSubstr("belongs to mnode 2"));
  options_.home.volume = 8;
  EXPECT_THAT(Database::Open(options_).status().ToString(), ::testing::HasSubstr("another volume"));
}

TEST_F(DatabaseTest, AFailedStepLeavesItsNeighboursWhole) {
  using Step = std::pair<std::vector<std::pair<uint8_t, std::string>>, bool>;
  const auto database = Must(Database::Open(options_));
  EXPECT_TRUE(rc::check([&](const std::vector<Step>& steps) {
    std::map<std::string, std::string> expected;
    std::map<std::string, std::string> found;
    database
        ->Write([&](Transaction& txn) {
          for (const Step& step : steps) {
            auto changed = expected;
            const absl::Status status = txn.Atomically([&] {
              for (const auto& [number, value] : step.first) {
                const std::string key = Cat(number % 8);
                value.empty() ? txn.Delete(kTable, key) : txn.Put(kTable, key, value);
                value.empty() ? void(changed.erase(key)) : void(changed[key] = value);
              }
              return step.second ? absl::OkStatus() : Error(EEXIST);
            });
            if (status.ok()) expected = changed;
          }
          txn.Scan(kTable, "", [&](std::string_view key, std::string_view value) {
            return found.emplace(key, value).second;
          });
          return Error(ECANCELED);  // The next case starts from nothing.
        })
        .IgnoreError();
    RC_ASSERT(found == expected);
  }));
}

TEST_F(DatabaseTest, BulkGoesPastTheLogAndKeepsItsPlaceInOrder) {
  const auto database = Must(Database::Open(options_));
  const std::string bulk(2 * kMiB, 'b');
  for (const auto& [keys, value] :
       {std::pair("abc", "first"), {"bc", bulk.c_str()}, {"c", "last"}}) {
    Must(database->Write([&, keys = std::string_view(keys), value = value](Transaction& txn) {
      for (const char key : keys) txn.Put(kTable, {&key, 1}, value);
      return absl::OkStatus();
    }));
  }
  EXPECT_LT(std::filesystem::file_size(folder_ / "db/commits.log"), bulk.size());
  options_.home.folder = folder_ / "crashed";
  std::filesystem::copy(folder_ / "db", options_.home.folder);
  Must(Must(Database::Open(options_))->Read([&](Transaction& txn) {
    EXPECT_EQ(txn.Get(kTable, "a"), "first");
    EXPECT_TRUE(txn.Get(kTable, "b") == bulk);
    EXPECT_EQ(txn.Get(kTable, "c"), "last");
    return absl::OkStatus();
  }));
}

class TrimTest : public DatabaseTest {
 protected:
  static constexpr int kRecords = 6000;

  static std::string ValueOf(int number, char round) {
    return Cat(number, std::string(3000, round));
  }

  // Writes the records that `keep` accepts, and deletes the others.
  void Store(char round, absl::FunctionRef<bool(int)> keep) {
    Must(database_->Write([&](Transaction& txn) {
      for (int i = 0; i < kRecords; ++i)
        keep(i) ? txn.Put(kTable, Cat(i), ValueOf(i, round)) : txn.Delete(kTable, Cat(i));
      return absl::OkStatus();
    }));
  }

  static absl::Status Expect(Transaction& txn, char round, int every) {
    for (int i = 0; i < kRecords; i += every)
      EXPECT_TRUE(txn.Get(kTable, Cat(i)) == ValueOf(i, round));
    EXPECT_EQ(txn.Count(kTable), kRecords / every);
    return absl::OkStatus();
  }

  bool ShrinksTo(uint64_t bytes) {
    for (const Instant end = Now() + std::chrono::seconds(60); Now() < end;
         std::this_thread::sleep_for(std::chrono::milliseconds(20))) {
      if (database_->FileBytes() <= bytes) return true;
    }
    return false;
  }

  const std::unique_ptr<Database> database_ = Must(Database::Open(options_));
};

TEST_F(TrimTest, ScatteredDeletionsComeBackAndTheHolesAreUsedAgain) {
  Store('a', [](int) { return true; });
  const uint64_t full = database_->FileBytes();
  Store('b', [](int i) { return i % 3 == 0; });
  ASSERT_TRUE(ShrinksTo(full / 2));
  Must(database_->Read([](Transaction& txn) { return Expect(txn, 'b', 3); }));
  Store('c', [](int) { return true; });
  Must(database_->Read([](Transaction& txn) { return Expect(txn, 'c', 1); }));
}

TEST_F(TrimTest, SparesThePagesOfAReader) {
  MDB_env* env = nullptr;
  MDB_dbi table = 0;
  Must(CreateFolder(folder_ / "bare"));
  ASSERT_EQ(mdb_env_create(&env), 0);
  ASSERT_EQ(mdb_env_set_mapsize(env, kGiB), 0);
  ASSERT_EQ(mdb_env_open(env, (folder_ / "bare").c_str(), MDB_NOTLS | MDB_NOSYNC, 0600), 0);
  std::vector<MDB_txn*> readers;
  for (char round = 'a'; round < 'j'; ++round) {
    MDB_txn* txn = nullptr;
    ASSERT_EQ(mdb_txn_begin(env, nullptr, 0, &txn), 0);
    ASSERT_EQ(mdb_dbi_open(txn, nullptr, 0, &table), 0);
    Changes changes(1);
    for (int i = 0; i < 200; ++i) changes[0][Cat(i)] = ValueOf(i, round);
    Must(StoreChanges(txn, {table}, changes));
    ASSERT_EQ(mdb_txn_commit(txn), 0);
    if (round == 'e') mdb_txn_begin(env, nullptr, MDB_RDONLY, &readers.emplace_back());
    uint64_t next = 0;
    Must(PunchFreePages(env, std::chrono::hours(1), next));
  }
  const std::vector<unsigned> tables = {table};
  Transaction old({readers.at(0), tables}, {}, nullptr);
  for (int i = 0; i < 200; ++i) EXPECT_TRUE(old.Get({0}, Cat(i)) == ValueOf(i, 'e'));
  mdb_txn_abort(readers[0]);
  mdb_env_close(env);
}

TEST_F(DatabaseTest, AnOlderFormatIsMarkedAsThisOneWhenItIsOpened) {
  v1::Identity identity;
  auto read = [&](Transaction& txn) {
    return GetRecord(txn, kMeta, "identity", identity).status();
  };
  Must(Must(Database::Open(options_))->Write([&](Transaction& txn) {
    Must(read(txn));
    identity.set_format(1);
    PutRecord(txn, kMeta, "identity", identity);
    return absl::OkStatus();
  }));
  Must(Must(Database::Open(options_))->Read(read));
  EXPECT_EQ(identity.format(), kDiskFormat);
}

TEST_F(DatabaseTest, ARecordUnderAnotherKeyFailsItsChecksum) {
  Must(Must(Database::Open(options_))->Write([](Transaction& txn) {
    v1::Counter counter;
    counter.set_value(5);
    PutRecord(txn, kTable, "a", counter);
    txn.Put(kTable, "b", std::string(txn.Get(kTable, "a").value_or("")));
    EXPECT_TRUE(Must(GetRecord(txn, kTable, "a", counter)));
    EXPECT_EQ(ErrorNumber(GetRecord(txn, kTable, "b", counter).status()), EIO);
    return absl::OkStatus();
  }));
}

}  // namespace

}  // namespace kestrelfs::kv
