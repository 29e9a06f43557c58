#include <sys/stat.h>

#include <algorithm>

#include "common/base/checksum.h"
#include "common/rules/records.h"
#include "server/namespace/content_editor.h"
#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

absl::Status ApplyWrite(OpContext& context, const v1::CommitOp::Write& write,
                        ContentEditor& editor) {
  v1::Inode& inode = context.inode();
  const uint64_t offset = write.append() ? inode.size() : write.offset();
  uint64_t length = write.length();
  if (write.has_blob()) {
    v1::Extent extent;
    extent.set_offset(offset);
    extent.set_length(write.length());
    extent.set_blob_offset(write.blob_offset());
    KFS_ASSIGN_OR_RETURN(*extent.mutable_blob(), AcceptBlob(context, write.blob()));
    KFS_RETURN_IF_ERROR(editor.WriteExtent(extent));
  } else {
    if (write.data().empty()) return absl::OkStatus();
    if (Crc32c(write.data()) != write.data_crc())
      return Error(EBADMSG, "the data fails its checksum");
    KFS_RETURN_IF_ERROR(editor.WriteHead(offset, write.data()));
    length = write.data().size();
  }
  inode.set_size(std::max(inode.size(), offset + length));
  return absl::OkStatus();
}

}  // namespace

absl::Status Commit(OpContext& context) {
  const v1::CommitOp& commit = context.op().commit();
  if (!context.op().has_handle()) return Error(EBADF, "a commit needs a handle");
  Target target;
  KFS_RETURN_IF_ERROR(context.LocateExisting(Follow::kNever, target));
  v1::Inode& inode = context.inode();
  if (!S_ISREG(inode.mode())) return Error(EBADF, "only regular files take writes");
  if (context.checks_access())
    KFS_RETURN_IF_ERROR(CheckAccess(context.caller(), rules::NodeOf(inode), W_OK));
  if (commit.has_repack_version() && commit.repack_version() != inode.version())
    return Error(EAGAIN);

  const uint64_t old_size = inode.size();
  KFS_RETURN_IF_ERROR(context.shard().LoadContent(inode));
  ContentEditor editor(*inode.mutable_content());
  for (const v1::CommitOp::Write& write : commit.writes()) {
    KFS_RETURN_IF_ERROR(ApplyWrite(context, write, editor));
  }
  KFS_ASSIGN_OR_RETURN(const auto dropped, editor.Finish());
  context.shard().Discard(dropped, context.shard().now_ns());
  const int64_t mtime_ns = inode.mtime_ns();
  // Nothing proves that a user's repack holds the same bytes.
  if (!commit.has_repack_version() || context.op().restricted()) MarkWritten(context);
  if (commit.has_repack_version()) inode.set_mtime_ns(mtime_ns);
  // Each commit makes an orphan young again, so the reclaimer would never get to count it.
  if (inode.unlinked() && inode.quota() != 0) inode.set_counted(true);
  return context.shard().Update(target.key(), old_size, inode);
}

}  // namespace kestrelfs::server::ops
