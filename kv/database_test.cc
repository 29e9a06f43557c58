#include "kv/database.h"

#include <filesystem>
#include <map>

#include "common/testing.h"
#include "kv/record.h"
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
  EXPECT_THAT(Database::Open(options_).status().ToString(), ::testing::HasSubstr("has format 2"));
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
