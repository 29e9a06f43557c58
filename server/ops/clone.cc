// Clones one inode, or a range of a file.
//
// clang-format off
// Invariants:
//  - A loan is taken by at most one run that commits. The runner makes garbage of any other.
//  - One that was out during a pause is void: gc may have found no record that names its blobs.
//  - The target is read after the loan, which may have split the target's own shares.
// clang-format on
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/checksum.h"
#include "common/base/limits.h"
#include "common/rules/catalog.h"
#include "server/namespace/content_editor.h"
#include "server/namespace/snapshots.h"
#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

absl::StatusOr<v1::Inode> Borrow(OpContext& context, const Snapshots& snapshots) {
  Task& task = context.task();
  if (task.loan != nullptr && task.pauses_before_loan == snapshots.pauses()) {
    task.loan->taken = true;
    return task.loan->inode;
  }
  const v1::Op lend = LendOpFor(context.op());
  Task own{.incoming = task.incoming, .op = &lend};
  v1::Result lent;
  OpContext lender(context.run(), own, lent);
  const absl::Status status = Lend(lender);
  if (status.ok()) return std::move(*lent.mutable_inode());
  if (own.need == Task::Need::kNothing) return status;
  task.wanted_key = std::move(own.wanted_key);
  if (own.need != Task::Need::kForward) return context.Need(own.need);
  task.owner = own.owner;
  task.pauses_before_loan = snapshots.pauses();
  return context.Need(Task::Need::kLoan);
}

absl::Status LocateTarget(OpContext& context, Target& target) {
  const v1::CloneOp& clone = context.op().clone();
  if (clone.has_write()) {
    KFS_RETURN_IF_ERROR(LocateForWrite(context, clone.write(), target));
    return clone.write().recreate() ? absl::OkStatus() : context.FollowStub();
  }
  if (clone.has_node()) {
    KFS_RETURN_IF_ERROR(context.Locate(Follow::kNever, target));
    return target.exists ? Error(EEXIST) : absl::OkStatus();
  }
  if (!clone.has_range() || !context.op().has_handle())
    return Error(EINVAL, "the clone has no target");
  KFS_RETURN_IF_ERROR(context.LocateExisting(Follow::kNever, target));
  if (!S_ISREG(context.inode().mode())) return Error(EBADF, "only regular files take writes");
  return context.checks_access()
             ? CheckAccess(context.caller(), rules::NodeOf(context.inode()), W_OK)
             : absl::OkStatus();
}

absl::Status PlaceRange(const v1::CloneOp::Range& range, uint64_t length, const v1::Content& lent,
                        ContentEditor& editor) {
  editor.Zero(range.offset(), range.offset() + length);
  if (!lent.head().empty()) {
    if (Crc32c(lent.head()) != lent.head_crc()) return Error(EIO, "the file's head is damaged");
    KFS_RETURN_IF_ERROR(editor.WriteHead(
        range.offset(), std::string_view(lent.head()).substr(range.source_offset(), length)));
  }
  for (v1::Extent extent : lent.extents()) {
    extent.set_offset(extent.offset() - range.source_offset() + range.offset());
    KFS_RETURN_IF_ERROR(editor.WriteExtent(extent));
  }
  return absl::OkStatus();
}

absl::Status CloneRange(OpContext& context, const Target& target, const v1::Inode& source) {
  const v1::CloneOp::Range& range = context.op().clone().range();
  const uint64_t length =
      std::min(range.length(), source.size() - std::min(source.size(), range.source_offset()));
  if (range.offset() > kMaxFileBytes - length) return Error(EFBIG);
  v1::Inode& inode = context.inode();
  KFS_RETURN_IF_ERROR(context.shard().LoadContent(inode));
  if (length == 0) return absl::OkStatus();
  ContentEditor editor(*inode.mutable_content());
  KFS_RETURN_IF_ERROR(PlaceRange(range, length, source.content(), editor));
  KFS_ASSIGN_OR_RETURN(const auto dropped, editor.Finish());
  context.shard().Discard(dropped, context.shard().now_ns());
  const uint64_t old_size = inode.size();
  inode.set_size(std::max(old_size, range.offset() + length));
  MarkWritten(context);
  context.result().set_cloned(length);
  return context.shard().Update(target.key(), old_size, inode);
}

}  // namespace

absl::Status Clone(OpContext& context, Snapshots& snapshots) {
  const v1::CloneOp& clone = context.op().clone();
  KFS_RETURN_IF_ERROR(rules::CheckMayShare(context.view().map()));
  if (clone.has_children()) return CloneChildren(context);
  Target target;
  KFS_RETURN_IF_ERROR(LocateTarget(context, target));
  KFS_ASSIGN_OR_RETURN(v1::Inode source, Borrow(context, snapshots));
  if (target.exists) KFS_RETURN_IF_ERROR(LocateTarget(context, target));
  rules::SetKey(target.key(), *context.result().mutable_key());

  if (clone.has_node()) {
    if (target.walked.trailing_slash && !S_ISDIR(source.mode())) return Error(ENOTDIR);
    KFS_RETURN_IF_ERROR(StartClone(context, target, std::move(source)));
    KFS_RETURN_IF_ERROR(context.shard().Insert(target.key(), context.inode()));
    context.inode().clear_content();
    return absl::OkStatus();
  }
  if (!S_ISREG(source.mode())) return Error(S_ISDIR(source.mode()) ? EISDIR : EINVAL);
  KFS_RETURN_IF_ERROR(AcceptLent(context, *source.mutable_content()));
  if (clone.has_range()) return CloneRange(context, target, source);
  return WriteContent(context, clone.write(), target, std::move(*source.mutable_content()),
                      source.size());
}

}  // namespace kestrelfs::server::ops
