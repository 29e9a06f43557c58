#include "server/namespace/shard.h"

#include <sys/stat.h>

#include "common/base/testing.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

void WithNewShard(absl::FunctionRef<void(Shard&, kv::Transaction&)> body) {
  const testing::TemporaryFolder folder;
  const auto database =
      testing::Must(kv::Database::Open({{folder / "db", 1, true}, "mnode", 0, TableNames()}));
  testing::Must(database->Write([&](kv::Transaction& txn) {
    Shard shard(txn, 0, WallNanos());
    body(shard, txn);
    return absl::OkStatus();
  }));
}

TEST(Shard, RebuildsADamagedDeltaRecord) {
  WithNewShard([](Shard& shard, kv::Transaction& txn) {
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
  });
}

TEST(Shard, KeepsAnyHeadWholeOnOnePage) {
  WithNewShard([](Shard& shard, kv::Transaction& txn) {
    v1::Inode file;
    file.set_id(9);
    file.set_mode(S_IFREG);
    testing::Must(shard.Insert({kRootId, "a"}, file));
    for (const size_t size : {4096, 4068, 4069, 1, 4080, 0, 4095}) {
      std::string head;
      while (head.size() < size) head += static_cast<char>(head.size() * size / 7);
      file.mutable_content()->set_head(head);
      file.mutable_content()->set_head_crc(UINT32_MAX);
      testing::Must(shard.Update({kRootId, "a"}, 0, file));
      EXPECT_EQ(file.content().head(), head);
      EXPECT_LE(txn.Get(kContents, EncodeU64(9)).value_or("").size(), 4080);
      // A change of attributes alone never loads the content.
      testing::Must(shard.Get({kRootId, "a"}, file));
      testing::Must(shard.Update({kRootId, "a"}, 0, file));
      testing::Must(shard.Get({kRootId, "a"}, file));
      testing::Must(shard.LoadContent(file));
      EXPECT_EQ(file.content().head(), head);
    }
  });
}

}  // namespace

}  // namespace kestrelfs::server
