#include "common/base/blob_format.h"

#include "common/base/testing.h"

namespace kestrelfs {

namespace {

TEST(Crc32c, GivesTheStandardCheckValue) {
  EXPECT_EQ(Crc32c("123456789"), 0xe3069283);
  EXPECT_EQ(Crc32c("6789", Crc32c("12345")), 0xe3069283);
  EXPECT_EQ(Crc32c(""), 0U);
}

TEST(BlobFormat, ABlockVerifiesOnlyIntactAndInItsPlace) {
  const BlobId id{1, 2};
  const uint32_t crc = BlockCrc(id, 3, {"da", "ta"});
  const std::string stored = std::string(reinterpret_cast<const char*>(&crc), sizeof crc) + "data";
  EXPECT_TRUE(VerifyStoredBlocks(id, 3, stored));
  EXPECT_FALSE(VerifyStoredBlocks(id, 4, stored));
  EXPECT_FALSE(VerifyStoredBlocks({1, 3}, 3, stored));
  for (size_t bit = 0; bit < 8 * stored.size(); ++bit) {
    std::string damaged = stored;
    damaged[bit / 8] = static_cast<char>(damaged[bit / 8] ^ 1 << bit % 8);
    EXPECT_FALSE(VerifyStoredBlocks(id, 3, damaged));
  }
}

}  // namespace

}  // namespace kestrelfs
