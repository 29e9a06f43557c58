#include <sys/stat.h>
#include <unistd.h>

#include "common/checksum.h"
#include "common/limits.h"
#include "server/content_editor.h"
#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

// Returns the size of content that has no holes.
absl::StatusOr<uint64_t> MeasureWhole(const v1::Content& content) {
  if (content.head().size() > kMaxHeadBytes) return Error(EMSGSIZE, "these bytes belong in a blob");
  if (Crc32c(content.head()) != content.head_crc())
    return Error(EBADMSG, "the data fails its checksum");
  if (static_cast<size_t>(content.extents_size()) > kMaxExtents) return Error(EFBIG);
  uint64_t size = content.head().size();
  for (const v1::Extent& extent : content.extents()) {
    KFS_RETURN_IF_ERROR(CheckExtent(extent));
    if (extent.offset() != size) return Error(EINVAL, "the extents must follow each other");
    size += extent.length();
  }
  return size;
}

// Starts a new generation. Whoever has the old one open can still read it.
absl::Status RetireContent(OpContext& context) {
  v1::Inode& inode = context.inode();
  if (S_ISDIR(inode.mode())) return Error(EISDIR);
  KFS_RETURN_IF_ERROR(CheckAccess(context.caller(), rpc::NodeOf(inode), W_OK));
  KFS_RETURN_IF_ERROR(context.shard().LoadContent(inode));
  context.shard().Discard(BlobsOf(inode.content()), context.shard().now_ns(), &inode);
  inode.set_generation(inode.generation() + 1);
  MarkWritten(context);
  return absl::OkStatus();
}

}  // namespace

absl::Status WriteFile(OpContext& context) {
  const v1::WriteFileOp& write = context.op().write_file();
  Target target;
  KFS_RETURN_IF_ERROR(context.LocateFile(Follow::kUnlessSlash, target));
  KFS_ASSIGN_OR_RETURN(const uint64_t size, MeasureWhole(write.content()));
  KFS_RETURN_IF_ERROR(target.exists ? RetireContent(context)
                                    : StartInode(context, target, S_IFREG, write.mode()));
  v1::Inode& inode = context.inode();
  if (write.has_mtime_ns()) {
    v1::SetAttrOp times;
    times.set_mtime_ns(write.mtime_ns());
    KFS_RETURN_IF_ERROR(ChangeAttributes(context, times));
  }
  const uint64_t old_size = inode.size();
  inode.set_size(size);
  *inode.mutable_content() = write.content();
  KFS_RETURN_IF_ERROR(target.exists ? context.shard().Update(target.key(), old_size, inode)
                                    : context.shard().Insert(target.key(), inode));
  inode.clear_content();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
