#include "common/base/local_file.h"

#include <string>

#include "common/base/status.h"
#include "common/base/testing.h"

namespace kestrelfs {

namespace {

TEST(ReadSmallFile, GivesAllUpToItsLimitAndRefusesMore) {
  const testing::TemporaryFolder folder;
  const std::string path = folder / "file";
  for (const size_t size : {1, 8191, 8192, 8193, 16384, 100'000}) {
    std::string bytes;
    while (bytes.size() < size) bytes += static_cast<char>(bytes.size() % 251);
    testing::Must(ReplaceFile(path, bytes, 0600));
    EXPECT_EQ(testing::Must(ReadSmallFile(path, size)), bytes);
    EXPECT_EQ(testing::Must(ReadSmallFile(path, SIZE_MAX)), bytes);
    EXPECT_EQ(ErrorNumber(ReadSmallFile(path, size - 1).status()), EFBIG);
  }
  EXPECT_EQ(testing::Must(ReadSmallFile("/dev/null", 0)), "");
  EXPECT_EQ(ErrorNumber(ReadSmallFile("/dev/zero", 100'000).status()), EFBIG);
}

}  // namespace

}  // namespace kestrelfs
