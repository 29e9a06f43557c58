#include "common/rules/links.h"

#include <gtest/gtest.h>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::rules {
namespace {

TEST(LinkedPrefixes, AFullListStillCoversAllThatWasAdded) {
  v1::ClusterMap map;
  ASSERT_TRUE(AddLinkedPrefix("s3://other/set/", map).ok());
  for (int i = 0; i < 1000; ++i)
    ASSERT_TRUE(AddLinkedPrefix(Cat("s3://data/shards/", i, ".tar"), map).ok());
  for (int i = 0; i < 1000; ++i) EXPECT_TRUE(MayBeLinked(map, Cat("s3://data/shards/", i, ".tar")));
  EXPECT_TRUE(MayBeLinked(map, "s3://other/set/a"));
  EXPECT_FALSE(MayBeLinked(map, "s3://other/settle"));
  EXPECT_FALSE(MayBeLinked(map, "s3://data/checkpoints/a"));
  absl::Status status;
  for (int i = 0; status.ok(); ++i) status = AddLinkedPrefix(Cat("s3://", i, "/"), map);
  EXPECT_EQ(ErrorNumber(status), ENOSPC);
  EXPECT_EQ(map.linked_prefixes_size(), kMaxLinkedPrefixes);
}

}  // namespace
}  // namespace kestrelfs::rules
