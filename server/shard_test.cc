#include "server/shard.h"

#include <sys/stat.h>

#include "common/testing.h"
#include "server/tables.h"

namespace kestrelfs::server {

namespace {

TEST(Shard, RebuildsADamagedDeltaRecord) {
  const testing::TemporaryFolder folder;
  const auto database =
      testing::Must(kv::Database::Open({{folder / "db", 1, true}, "mnode", 0, TableNames()}));
  testing::Must(database->Write([](kv::Transaction& txn) {
    Shard shard(txn, 0);
    v1::Inode file;
    file.set_mode(S_IFREG);
    file.set_size(10);
    testing::Must(shard.Insert({kRootId, "a"}, file));
    txn.Put(kDeltas, EncodeU64(kRootId), "rubbish");
    testing::Must(shard.Insert({kRootId, "b"}, file));
    v1::Delta delta;
    EXPECT_TRUE(testing::Must(shard.GetDelta(kRootId, delta)));
    EXPECT_EQ(delta.children(), 2);
    EXPECT_EQ(delta.bytes(), 20);
    return absl::OkStatus();
  }));
}

}  // namespace

}  // namespace kestrelfs::server
