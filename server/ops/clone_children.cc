// Clones a page of a directory's files, where this MNode owns both the old name and the new.
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/limits.h"
#include "common/kv/record.h"
#include "common/rules/catalog.h"
#include "server/namespace/tables.h"
#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"
#include "server/ops/snapshot_view.h"

namespace kestrelfs::server::ops {

namespace {

// The source, as it is stored.
struct SourceDirectory {
  uint64_t id = 0;
  const v1::Snapshot* snapshot = nullptr;
};

// Among many entries that are younger than the snapshot it may stop early, and says so in `left`.
std::vector<std::string> NextNames(Shard& shard, SourceDirectory source, std::string_view after,
                                   size_t count, v1::Listing& left) {
  std::vector<std::string> names;
  auto add = [&](std::string_view name) {
    names.emplace_back(name);
    return names.size() < count;
  };
  if (source.snapshot != nullptr) {
    const std::optional<std::string> reached = shard.history().ScanAt(
        source.id, source.snapshot->number(), after,
        [&](std::string_view name, v1::Inode*) { return add(name); }, kMaxScanRecords);
    left.set_more(reached.has_value());
    left.set_last(reached.value_or(""));
  } else {
    shard.txn().Scan(
        kEntries, KeyView{source.id, after}.Encode() + '\0',
        [&](std::string_view key, std::string_view) { return add(KeyView::Decode(key).name); },
        EncodeU64(source.id));
  }
  return names;
}

absl::StatusOr<bool> IsAtHand(OpContext& context, KeyView key) {
  if (context.view().Owner(key) != context.group() || context.view().IsMoving(key)) return false;
  KFS_ASSIGN_OR_RETURN(const uint64_t holder, context.shard().LockHolder(key));
  return holder == 0;
}

// What it leaves to the caller, it lists. That includes whatever would fail.
absl::Status CloneChild(OpContext& context, SourceDirectory source, const Target& target,
                        bool may_be_taken, v1::Listing& left) {
  Shard& shard = context.shard();
  const KeyView key{source.id, target.key().name};
  v1::Inode inode;
  uint64_t until = 0;
  const absl::StatusOr<bool> found =
      source.snapshot == nullptr ? shard.Get(key, inode)
                                 : shard.GetAt(source.snapshot->number(), key, inode, until);
  KFS_ASSIGN_OR_RETURN(const bool has_source, IsAtHand(context, key));
  KFS_ASSIGN_OR_RETURN(const bool has_target, IsAtHand(context, target.key()));
  const bool plain =
      S_ISLNK(inode.mode()) ||
      (S_ISREG(inode.mode()) && MayAccess(context.caller(), rules::NodeOf(inode), R_OK) &&
       shard.LoadContent(inode).ok());
  if (!found.value_or(false) || !has_source || !has_target || !plain || inode.stub()) {
    AddItem(key.name, found.value_or(false) ? &inode : nullptr, source.snapshot, true, left);
    return absl::OkStatus();
  }
  if (may_be_taken && shard.txn().Get(kEntries, target.key().Encode())) return absl::OkStatus();
  v1::Inode lent = inode;
  if (inode.has_content() && shard.SplitShares(*inode.mutable_content(), *lent.mutable_content()))
    KFS_RETURN_IF_ERROR(shard.RewriteAt(key, until, inode));
  KFS_RETURN_IF_ERROR(StartClone(context, target, std::move(lent)));
  return shard.Insert(target.key(), context.inode());
}

}  // namespace

absl::Status CloneChildren(OpContext& context) {
  const v1::CloneOp& clone = context.op().clone();
  const v1::CloneOp::Children& page = clone.children();
  if (page.after().size() > kMaxNameBytes) return Error(ENAMETOOLONG);
  KFS_ASSIGN_OR_RETURN(const Node from, context.FindDirectory(clone.source()));
  KFS_RETURN_IF_ERROR(CheckAccess(context.caller(), from, R_OK | X_OK));
  const v1::Snapshot* const snapshot = context.SnapshotOf(from.id);
  const SourceDirectory source{snapshot == nullptr ? from.id : FlipId(snapshot->number(), from.id),
                               snapshot};
  Target target;
  KFS_RETURN_IF_ERROR(context.Enter(target.walked));
  const uint64_t into = target.walked.directory().id;
  if (context.SnapshotOf(into) != nullptr || into == kSnapshotsId)
    return rules::SnapshotsAreReadOnly();
  if (into == kRootId) return Error(EINVAL, "the root cannot become a clone");
  KFS_RETURN_IF_ERROR(context.AwaitLocksUnder(source.id));
  KFS_ASSIGN_OR_RETURN(*context.result().mutable_delta(),
                       ShareOfDirectory(context, snapshot, from.id));

  v1::Listing& left = StartListing(context, from.id);
  const size_t limit =
      page.limit() == 0 ? kMaxPageItems : std::min<size_t>(page.limit(), kMaxPageItems);
  const std::vector<std::string> names =
      NextNames(context.shard(), source, page.after(), limit + 1, left);
  const bool may_be_taken = context.shard().HasChildren(into);
  KFS_RETURN_IF_ERROR(context.shard().InsertMany(into, [&] {
    size_t listed_bytes = 0;
    for (size_t i = 0; i < names.size(); ++i) {
      if (i == limit || listed_bytes >= kMessageTargetBytes ||
          (i > 0 && context.shard().txn().bytes_written() > context.run().database.budget())) {
        left.set_more(true);
        left.set_last(names[i - 1]);
        break;
      }
      const int listed = left.items_size();
      target.walked.key = {into, names[i]};
      KFS_RETURN_IF_ERROR(CloneChild(context, source, target, may_be_taken, left));
      if (left.items_size() > listed) listed_bytes += left.items(listed).ByteSizeLong();
    }
    return absl::OkStatus();
  }));
  context.result().clear_inode();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
