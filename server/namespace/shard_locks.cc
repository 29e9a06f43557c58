// The part of Shard that locks keys, for the changes that span MNodes.

#include <string>
#include <vector>

#include "common/base/codec.h"
#include "common/base/status.h"
#include "common/kv/record.h"
#include "proto/disk.pb.h"
#include "server/namespace/shard.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

absl::StatusOr<uint64_t> Shard::LockHolder(KeyView key) {
  if (!may_have_locks_) return 0;
  v1::Counter holder;
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn_, kLocks, key.Encode(), holder).status());
  return holder.value();
}

absl::Status Shard::ScanLocks(std::string_view prefix,
                              absl::FunctionRef<void(std::string_view, uint64_t)> visit) {
  absl::Status status;
  auto parse = [&](std::string_view key, std::string_view value) {
    v1::Counter holder;
    status = kv::ParseRecord(key, value, holder);
    if (status.ok()) visit(key, holder.value());
    return status.ok();
  };
  if (may_have_locks_) txn_.Scan(kLocks, prefix, parse, prefix);
  return status;
}

void Shard::Lock(KeyView key, uint64_t transaction) {
  v1::Counter holder;
  holder.set_value(transaction);
  kv::PutRecord(txn_, kLocks, key.Encode(), holder);
  may_have_locks_ = true;
}

absl::Status Shard::DisownContent(uint64_t inode_id) {
  const std::string id = EncodeU64(inode_id);
  if (!may_have_locks_ || !txn_.Get(kContents, id)) return absl::OkStatus();
  std::vector<std::string> locked;
  KFS_RETURN_IF_ERROR(
      ScanLocks("", [&](std::string_view key, uint64_t) { locked.emplace_back(key); }));
  for (const std::string& key : locked) {
    v1::Inode left;
    if (!Get(KeyView::Decode(key), left).value_or(false) || left.id() != inode_id) continue;
    left.clear_apart();
    kv::PutRecord(txn_, kEntries, key, left);
  }
  txn_.Delete(kContents, id);
  return absl::OkStatus();
}

void Shard::Unlock(KeyView key) { txn_.Delete(kLocks, unlocked_.emplace_back(key.Encode())); }

}  // namespace kestrelfs::server
