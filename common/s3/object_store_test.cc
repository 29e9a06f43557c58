// What every object store must do. It runs on a folder, or on $KESTRELFS_TEST_STORE.
#include "common/s3/object_store.h"

#include <gtest/gtest.h>

#include "common/base/random.h"
#include "common/base/testing.h"
#include "common/s3/aws_settings.h"
#include "common/s3/digests.h"
#include "common/s3/signature.h"
#include "common/threads/parallel.h"

namespace kestrelfs::s3 {

namespace {

using testing::Must;
using testing::RandomBytes;
using testing::TemporaryFolder;

class Conformance : public ::testing::Test {
 protected:
  static std::unique_ptr<ObjectStore> OpenStore(const TemporaryFolder& folder) {
    const char* const given = std::getenv("KESTRELFS_TEST_STORE");
    return Must(ObjectStore::Open(
        Cat(given != nullptr ? given : "file://" + folder / "store", "/", RandomId())));
  }

  std::vector<std::string> Keys(const std::string& prefix, const std::string& after = "") {
    std::vector<std::string> keys;
    Must(store->List(prefix, after, [&](const ObjectInfo& info) {
      keys.push_back(Cat(info.key, "=", info.size));
      return absl::OkStatus();
    }));
    return keys;
  }

  const TemporaryFolder folder;
  const std::unique_ptr<ObjectStore> store = OpenStore(folder);
};

TEST_F(Conformance, GetsWholeObjectsAndRanges) {
  Must(store->Put("a/b", "old"));
  Must(store->Put("a/b", "0123456789"));
  Must(store->Put("empty", ""));
  EXPECT_EQ(Must(store->Get("a/b")), "0123456789");
  EXPECT_EQ(Must(store->Get("a/b", 2, 3)), "234");
  EXPECT_EQ(Must(store->Get("a/b", 7)), "789");
  EXPECT_EQ(Must(store->Get("a/b", 8, 100)), "89");
  EXPECT_EQ(Must(store->Get("a/b", 10, 1)), "");
  EXPECT_EQ(Must(store->Get("a/b", 3, 0)), "");
  EXPECT_EQ(Must(store->Get("empty", 0, 5)), "");
}

TEST_F(Conformance, NamesAMissingObject) {
  Must(store->Put("gone", "x"));
  Must(store->Delete("gone"));
  Must(store->Delete("gone"));
  const absl::Status status = store->Get("gone").status();
  EXPECT_EQ(ErrorNumber(status), ENOENT);
  EXPECT_NE(status.message().find("/gone"), absl::string_view::npos);
}

TEST_F(Conformance, OneOfManyPutsANewObject) {
  std::atomic<int> winners = 0;
  Must(InParallel(6, 6, [&](size_t i) {
    const absl::Status status = store->PutNew("lease", Cat(i));
    winners += status.ok() ? 1 : 0;
    EXPECT_EQ(status.ok(), Must(store->Get("lease")) == Cat(i));
    return ErrorNumber(status) == EEXIST ? absl::OkStatus() : status;
  }));
  EXPECT_EQ(winners, 1);
  EXPECT_TRUE(store->PutNew("lease", Must(store->Get("lease"))).ok());
}

TEST_F(Conformance, ListsInTheOrderOfBytes) {
  for (const char* key : {"a0", "a/b", "a-b", "b", "a/c/d", "a %+&<\xc3\xa9"})
    Must(store->Put(key, "xy"));
  using Names = std::vector<std::string>;
  EXPECT_EQ(Keys("a"), (Names{"a %+&<\xc3\xa9=2", "a-b=2", "a/b=2", "a/c/d=2", "a0=2"}));
  EXPECT_EQ(Keys("a/"), (Names{"a/b=2", "a/c/d=2"}));
  EXPECT_EQ(Keys("", "a/b"), (Names{"a/c/d=2", "a0=2", "b=2"}));
  EXPECT_EQ(Keys("none/"), Names());
}

TEST_F(Conformance, KeepsALargeObject) {
  const std::string bytes = RandomBytes(33 << 20, 1);
  Must(store->Put("large", bytes));
  EXPECT_TRUE(Must(store->Get("large")) == bytes);
}

TEST(Digests, GiveTheirCheckValues) {
  EXPECT_EQ(Hex(Digest::Of("crc32", "123456789")), "cbf43926");
  EXPECT_EQ(Hex(Digest::Of("crc32c", "123456789")), "e3069283");
  EXPECT_EQ(Hex(Digest::Of("crc64nvme", "123456789")), "ae8b14860a799888");
}

TEST(Profiles, ReadTheSameHoweverTheyWereSaved) {
  const std::map<std::string, std::string> wanted = {
      {"key", "a=b#c"}, {"region", "r"}, {"s3", ""}, {"s3.style", "path"}};
  for (const char* text :
       {"[profile p]\nkey = a=b#c\ns3 =\n  style = path\nregion = r\n[other]\nkey = z\n",
        "[profile p]\rkey = a=b#c\rs3 =\r  style = path\rregion = r\r",
        "\xef\xbb\xbf[ profile  p ] ; note\r\n# key = no\r\nKEY=a=b#c "
        "\r\ns3=\r\n\tstyle=path\r\n\r\nregion: r"})
    EXPECT_EQ(ReadProfileSection(text, "profile p"), wanted);
}

}  // namespace

}  // namespace kestrelfs::s3
