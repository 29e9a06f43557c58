#include "common/kv/prefetcher.h"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/magic.h>
#include <sys/vfs.h>

#include <memory>
#include <string>

#include "common/base/local_file.h"
#include "common/base/testing.h"
#include "common/kv/database.h"

namespace kestrelfs::kv {

namespace {

class PrefetcherTest : public ::testing::Test {
 protected:
  static constexpr Table kRows{1};
  static constexpr int kCount = 20'000;

  static std::string KeyOf(int number) { return Cat(100'000 + number); }
  // Every tenth has pages of its own.
  static std::string ValueOf(int number) {
    return std::string(number % 10 == 0 ? 5000 : 100, static_cast<char>('a' + number % 26));
  }

  // With none of its pages in memory, unless that is where its folder is.
  std::unique_ptr<Database> OpenCold() {
    auto open = [&] {
      return testing::Must(Database::Open({{folder_ / "db", 1, true}, "test", 0, {"rows"}}));
    };
    testing::Must(open()->Write([](Transaction& txn) {
      for (int i = 0; i < kCount; ++i) txn.Put(kRows, KeyOf(i), ValueOf(i));
      return absl::OkStatus();
    }));
    const LocalFile file = testing::Must(LocalFile::Open(folder_ / "db/data.mdb", O_RDONLY));
    posix_fadvise(file.fd(), 0, 0, POSIX_FADV_DONTNEED);
    struct statfs system {};
    on_disk_ = fstatfs(file.fd(), &system) == 0 && system.f_type != TMPFS_MAGIC;
    return open();
  }

  testing::TemporaryFolder folder_;
  bool on_disk_ = false;
};

TEST_F(PrefetcherTest, AReadThatGivesUpComesToItsValueInAFewTries) {
  int gave_up = 0;
  testing::Must(OpenCold()->Read([&](Transaction& txn) {
    for (int i = 0; i < kCount; i += 245) {
      std::string value;
      int tries = 1;
      auto read = [&] { value = txn.Get(kRows, KeyOf(i)).value_or("none"); };
      for (uint64_t asked = 0; !txn.WithoutWaiting(asked, read) && tries < 10; ++tries) ++gave_up;
      EXPECT_LE(tries, 5);
      EXPECT_EQ(value, ValueOf(i));
    }
    return absl::OkStatus();
  }));
  EXPECT_EQ(gave_up > 50, on_disk_) << gave_up;
}

TEST_F(PrefetcherTest, AScanFetchesWhatIsJustAheadAndNoMore) {
  testing::Must(OpenCold()->Read([&](Transaction& txn) {
    int seen = 0;
    txn.Scan(kRows, "", [&](std::string_view key, std::string_view value) {
      EXPECT_EQ(key, KeyOf(seen));
      EXPECT_EQ(value, ValueOf(seen));
      return ++seen < kCount / 2;
    });
    EXPECT_EQ(seen, kCount / 2);
    uint64_t asked = 0;
    EXPECT_FALSE(txn.Expect(kRows, KeyOf(kCount / 4), asked));
    EXPECT_EQ(txn.Expect(kRows, KeyOf(kCount - 1000), asked), on_disk_);
    return absl::OkStatus();
  }));
}

}  // namespace

}  // namespace kestrelfs::kv
