#include <sys/stat.h>
#include <unistd.h>

#include "common/kv/record.h"
#include "common/rules/cluster_layout.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

absl::Status CreateRoot(Shard& shard) {
  v1::Inode root;
  root.set_id(kRootId);
  root.set_mode(S_IFDIR | 0755);
  root.set_uid(geteuid());
  root.set_gid(getegid());
  root.set_atime_ns(shard.now_ns());
  root.set_mtime_ns(shard.now_ns());
  root.set_ctime_ns(shard.now_ns());
  return shard.Insert(KeyView{}, root);
}

}  // namespace

absl::Status PushMap(OpContext& context) {
  const v1::ClusterMap& map = context.op().push_map().map();
  KFS_RETURN_IF_ERROR(rules::CheckMap(map));
  if (map.volume() != context.run().database.volume())
    return Error(EINVAL, "the map is of another volume");
  kv::Transaction& txn = context.shard().txn();
  v1::ClusterMap stored;
  KFS_ASSIGN_OR_RETURN(const bool found, kv::GetRecord(txn, kv::kMeta, kMapKey, stored));
  if (found && stored.version() >= map.version()) return absl::OkStatus();
  if (!found &&
      Placement({map.slots().begin(), map.slots().end()}).Owner(0, "") == context.group()) {
    KFS_RETURN_IF_ERROR(CreateRoot(context.shard()));
  }
  if (static_cast<int>(context.group()) < map.groups_size())
    KFS_RETURN_IF_ERROR(
        context.shard().UseIdRange(map.groups(static_cast<int>(context.group())).id_range()));
  kv::PutRecord(txn, kv::kMeta, kMapKey, map);
  context.run().effects.new_map = map;
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
