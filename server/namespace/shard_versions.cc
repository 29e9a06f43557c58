// The part of Shard that keeps entries for snapshots, and shares their blobs.
#include <sys/stat.h>

#include <map>

#include "common/base/status.h"
#include "common/kv/record.h"
#include "common/rules/links.h"
#include "common/rules/shares.h"
#include "server/namespace/shard.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

// SplitMix64.
uint64_t Draw(uint64_t& state) {
  uint64_t value = state += 0x9e3779b97f4a7c15;
  value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
  value = (value ^ value >> 27) * 0x94d049bb133111eb;
  return value ^ value >> 31;
}

}  // namespace

void Shard::UseCatalog(const v1::Catalog& catalog) {
  lacks_copies_ = false;
  epoch_ = catalog.epoch();
  newest_snapshot_ = catalog.snapshots().empty() ? 0 : catalog.snapshots().rbegin()->number();
}

absl::StatusOr<bool> Shard::GetAt(uint64_t snapshot, KeyView key, v1::Inode& inode,
                                  uint64_t& until) {
  until = 0;
  absl::StatusOr<bool> live = Get(key, inode);
  if (live.value_or(false) && inode.since() < snapshot) return true;
  inode.Clear();
  v1::Version version;
  KFS_ASSIGN_OR_RETURN(const bool found, history_.FindFrom(key, snapshot, version));
  if (!found && !live.ok()) return live;
  if (!found || SinceOf(version) >= snapshot) return false;
  until = version.until();
  inode = std::move(*version.mutable_inode());
  return true;
}

absl::Status Shard::RewriteAt(KeyView key, uint64_t until, v1::Inode& inode) {
  if (until == 0) {
    Rewrite(key, inode);
    return absl::OkStatus();
  }
  v1::Version version;
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn_, kVersions, VersionKey(key, until), version).status());
  *version.mutable_inode() = inode;
  history_.Rewrite(version);
  return absl::OkStatus();
}

absl::Status Shard::Preserve(KeyView key, v1::Inode& inode) {
  if (inode.since() >= newest_snapshot_) return absl::OkStatus();
  v1::Version version;
  rules::SetKey(key, *version.mutable_key());
  version.set_until(epoch_);
  v1::Inode& kept = *version.mutable_inode() = inode;
  if (S_ISREG(kept.mode())) KFS_RETURN_IF_ERROR(LoadContent(kept));
  kept.clear_apart();
  if (!kept.content().extents().empty())
    SplitShares(*inode.mutable_content() = kept.content(), *kept.mutable_content());
  history_.Add(version);
  inode.set_since(epoch_);
  inode.set_preserved(true);
  Rewrite(key, inode);
  return absl::OkStatus();
}

bool Shard::SplitShares(v1::Content& content, v1::Content& copy) {
  std::map<rules::Reference, uint64_t> given;
  for (v1::Extent& extent : *copy.mutable_extents()) {
    if (rules::IsLinked(extent.blob())) continue;
    uint64_t& share = given[rules::ReferenceOf(extent.blob())];
    while (share == 0 || share == extent.blob().share()) share = Draw(seed_);
    extent.mutable_blob()->set_share(share);
  }
  if (given.empty()) return false;
  for (v1::Extent& extent : *content.mutable_extents()) {
    if (const auto found = given.find(rules::ReferenceOf(extent.blob())); found != given.end())
      extent.mutable_blob()->set_share(extent.blob().share() - found->second);
  }
  return true;
}

void Shard::NoteChange(KeyView key, const v1::Inode& inode) {
  if (inode.preserved() && newest_snapshot_ > 0 && S_ISREG(inode.mode()))
    history_.Requeue(key, inode.since());
}

}  // namespace kestrelfs::server
