#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

absl::Status AdoptRecords(Shard& shard, const v1::Records& records) {
  for (const v1::Entry& entry : records.entries()) {
    v1::Inode inode;
    KFS_ASSIGN_OR_RETURN(const bool present, shard.Get(rpc::ViewOf(entry.key()), inode));
    if (present) continue;
    inode = entry.inode();
    KFS_RETURN_IF_ERROR(shard.Insert(rpc::ViewOf(entry.key()), inode, Shard::Stamp::kKeepTimes));
  }
  for (v1::Departure departure : records.departures()) shard.PutDeparture(departure);
  return absl::OkStatus();
}

absl::Status DropRecords(Shard& shard, const v1::Records& records) {
  for (const v1::Entry& entry : records.entries()) {
    const KeyView key = rpc::ViewOf(entry.key());
    v1::Inode inode;
    KFS_ASSIGN_OR_RETURN(const bool present, shard.Get(key, inode));
    if (present) KFS_RETURN_IF_ERROR(shard.Drop(key, inode, Shard::Stamp::kKeepTimes));
  }
  for (const v1::Departure& departure : records.departures()) shard.DropDeparture(departure);
  return absl::OkStatus();
}

}  // namespace

absl::Status Move(OpContext& context) {
  const v1::MoveOp& move = context.op().move();
  const v1::ClusterMap& map = context.view().map();
  if (move.map_version() != map.version() || map.moving_names().empty()) {
    return Error(ESTALE, "the move belongs to another cluster map");
  }
  KFS_RETURN_IF_ERROR(AdoptRecords(context.shard(), move.adopt()));
  return DropRecords(context.shard(), move.drop());
}

}  // namespace kestrelfs::server::ops
