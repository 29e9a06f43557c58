#include "common/kv/record.h"
#include "common/rules/catalog.h"
#include "common/rules/records.h"
#include "common/rules/usage.h"
#include "server/namespace/tables.h"
#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

absl::Status AcceptGiven(OpContext& context, v1::Inode& inode) {
  inode.clear_apart();
  if (!inode.has_content()) return absl::OkStatus();
  for (v1::Extent& extent : *inode.mutable_content()->mutable_extents()) {
    if (extent.blob().stored_at() == 0) continue;  // It comes from a record that is being moved.
    const uint64_t share = extent.blob().share();
    if (share != 0) KFS_RETURN_IF_ERROR(rules::CheckMayShare(context.view().map()));
    KFS_ASSIGN_OR_RETURN(*extent.mutable_blob(), AcceptBlob(context, extent.blob()));
    extent.mutable_blob()->set_share(share);
  }
  return absl::OkStatus();
}

absl::Status InsertAsGiven(OpContext& context, KeyView key, v1::Inode inode) {
  if (key != KeyView{}) KFS_RETURN_IF_ERROR(CheckName(key.name));
  if (inode.id() == 0 || inode.unlinked()) return Error(EINVAL, "that is no inode of a name");
  KFS_RETURN_IF_ERROR(context.Claim(key));
  v1::Inode old;
  KFS_ASSIGN_OR_RETURN(const bool occupied, context.shard().Get(key, old));
  if (occupied && old.id() != inode.id()) return Error(EEXIST);
  // Outside a restore, one of the same version may have split its shares since.
  const bool restoring = context.view().map().restoring() != 0;
  if (occupied && old.version() + (restoring ? 0 : 1) > inode.version() && inode.id() != kRootId)
    return absl::OkStatus();
  // The first release's backups keep the epochs of a catalog that they leave out.
  inode.set_since(std::min(inode.since(), context.view().catalog().epoch()));
  KFS_RETURN_IF_ERROR(AcceptGiven(context, inode));
  return context.shard().Adopt(key, inode);
}

absl::Status InsertVersion(OpContext& context, v1::Version version) {
  const KeyView key = rules::ViewOf(version.key());
  if (context.view().map().restoring() == 0 || key.name.size() > kMaxNameBytes ||
      SinceOf(version) >= version.until() || version.until() > context.view().catalog().epoch())
    return Error(EINVAL, "that is no version of the backup that is being restored");
  KFS_RETURN_IF_ERROR(context.Claim(key));
  if (version.has_inode()) KFS_RETURN_IF_ERROR(AcceptGiven(context, *version.mutable_inode()));
  context.shard().history().Adopt(std::move(version));
  return absl::OkStatus();
}

absl::Status DropInode(OpContext& context, KeyView key, uint64_t id) {
  Shard& shard = context.shard();
  v1::Inode inode;
  KFS_ASSIGN_OR_RETURN(const bool found, shard.Get(key, inode));
  KFS_ASSIGN_OR_RETURN(const uint64_t holder, shard.LockHolder(key));
  if (!found || inode.id() != id || holder != 0) return Error(ESTALE, "the entry has changed");
  if (context.view().Owner(key) == context.group()) KFS_RETURN_IF_ERROR(shard.Preserve(key, inode));
  return shard.Drop(key, inode, Shard::Stamp::kKeepTimes);
}

absl::Status AddLinks(OpContext& context, KeyView key, int64_t change) {
  KFS_RETURN_IF_ERROR(context.Claim(key));
  v1::Inode inode;
  KFS_ASSIGN_OR_RETURN(const bool found, context.shard().Get(key, inode));
  if (!found || inode.links() + change < 1) return Error(ESTALE, "the entry has changed");
  KFS_RETURN_IF_ERROR(context.shard().Preserve(key, inode));
  inode.set_links(inode.links() + change);
  return context.shard().Update(key, inode.size(), inode);
}

absl::Status DropDamaged(Shard& shard, v1::ScanOp::Table which, std::string_view key) {
  const kv::Table table = TableOf(which);
  const std::optional<std::string_view> value = shard.txn().Get(table, key);
  if (!value) return absl::OkStatus();
  v1::Departure departure;
  v1::Inode& inode = *departure.mutable_orphan();
  v1::Counter anything;
  bool sound =
      kv::ParseRecord(key, *value,
                      which == v1::ScanOp::ENTRIES      ? static_cast<kv::Message&>(inode)
                      : which == v1::ScanOp::DEPARTURES ? static_cast<kv::Message&>(departure)
                                                        : anything)
          .ok();
  if (sound && IsContentApart(departure.orphan()) &&
      !shard.LoadContent(*departure.mutable_orphan()).ok()) {
    shard.txn().Delete(kContents, EncodeU64(departure.orphan().id()));
    sound = false;
  }
  if (sound) return Error(ESTALE, "the record is whole");
  shard.txn().Delete(table, key);
  if (which == v1::ScanOp::ENTRIES || which == v1::ScanOp::DELTAS)
    shard.RebuildDelta(Decoder(key).U64(), /*keep_empty=*/false);
  return absl::OkStatus();
}

}  // namespace

absl::Status Repair(OpContext& context) {
  const v1::RepairOp& repair = context.op().repair();
  const KeyView key = rules::ViewOf(repair.key());
  Shard& shard = context.shard();
  if (key.name.size() > kMaxNameBytes) return Error(ENAMETOOLONG);
  if (repair.has_insert()) return InsertAsGiven(context, key, repair.insert());
  if (repair.has_insert_version()) return InsertVersion(context, repair.insert_version());
  if (repair.has_drop()) return DropInode(context, key, repair.drop());
  if (repair.has_add_links()) return AddLinks(context, key, repair.add_links());
  if (kv::IsKey(repair.drop_damaged()))
    return DropDamaged(shard, repair.table(), repair.drop_damaged());
  if (repair.has_recount() || repair.has_forget()) {
    shard.RebuildDelta(repair.recount() | repair.forget(), /*keep_empty=*/repair.has_recount());
    return absl::OkStatus();
  }
  if (!repair.has_adjust()) return Error(EINVAL, "the repair says nothing to do");
  v1::QuotaShare share = shard.quotas().Load(repair.adjust().quota());
  rules::AddUsage(repair.adjust().change(), 1, *share.mutable_used());
  shard.quotas().Store(repair.adjust().quota(), share);
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
