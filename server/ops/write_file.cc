#include <sys/stat.h>
#include <unistd.h>

#include <set>

#include "common/base/checksum.h"
#include "common/base/limits.h"
#include "common/rules/records.h"
#include "server/namespace/content_editor.h"
#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

// Checks content that must have no holes, and copies it. Returns its size.
absl::StatusOr<uint64_t> AcceptWhole(const OpContext& context, const v1::Content& offered,
                                     v1::Content& content) {
  if (offered.head().size() > kMaxHeadBytes) return Error(EMSGSIZE, "these bytes belong in a blob");
  if (Crc32c(offered.head()) != offered.head_crc())
    return Error(EBADMSG, "the data fails its checksum");
  if (static_cast<size_t>(offered.extents_size()) > kMaxExtents) return Error(EFBIG);
  content.set_head(offered.head());
  content.set_head_crc(offered.head_crc());
  uint64_t size = offered.head().size();
  for (const v1::Extent& part : offered.extents()) {
    KFS_RETURN_IF_ERROR(CheckExtent(part));
    if (part.offset() != size) return Error(EINVAL, "the extents must follow each other");
    v1::Extent& extent = *content.add_extents();
    extent.set_offset(size);
    extent.set_length(part.length());
    extent.set_blob_offset(part.blob_offset());
    KFS_ASSIGN_OR_RETURN(*extent.mutable_blob(), AcceptBlob(context, part.blob()));
    size += part.length();
  }
  return size;
}

// The blobs of the file that is being replaced. A request that is repeated without an id names
// them again, and would have them deleted from under its own file.
absl::StatusOr<std::vector<v1::Blob>> ReplacedBlobs(OpContext& context,
                                                    const v1::Content& successor) {
  KFS_RETURN_IF_ERROR(context.shard().LoadContent(context.inode()));
  std::vector<v1::Blob> blobs = BlobsOf(context.inode().content());
  std::set<BlobId> ids;
  for (const v1::Blob& blob : blobs) ids.insert(rules::IdOf(blob));
  for (const v1::Extent& extent : successor.extents()) {
    if (extent.blob().share() == 0 && ids.contains(rules::IdOf(extent.blob())))
      return Error(EALREADY, "the file already has this blob");
  }
  return blobs;
}

// Starts a new generation. Whoever has the old one open can still read it.
absl::Status RetireContent(OpContext& context, const v1::WriteFileOp& write,
                           const v1::Content& successor) {
  v1::Inode& inode = context.inode();
  if (S_ISDIR(inode.mode())) return Error(EISDIR);
  KFS_RETURN_IF_ERROR(context.FollowStub());
  KFS_RETURN_IF_ERROR(CheckAccess(context.caller(), rules::NodeOf(inode), W_OK));
  KFS_RETURN_IF_ERROR(CheckNotSpecial(inode));
  if (write.renew() && inode.links() > 1)
    return Error(EACCES, "to replace one of a file's hard links, its directory must be writable");
  KFS_ASSIGN_OR_RETURN(const std::vector<v1::Blob> blobs, ReplacedBlobs(context, successor));
  context.shard().Discard(blobs, context.shard().now_ns(), &inode);
  inode.set_generation(inode.generation() + 1);
  MarkWritten(context);
  return absl::OkStatus();
}

absl::Status Vacate(OpContext& context, const v1::Content& successor, Target& target) {
  v1::Inode& inode = context.inode();
  if (context.op().has_handle()) return Error(EINVAL, "only a name can be given a new file");
  if (inode.stub()) return Error(EMLINK, "it is a hard link");
  KFS_RETURN_IF_ERROR(CheckDelete(context.caller(), target.walked.directory(), rules::NodeOf(inode),
                                  /*expect_directory=*/false));
  KFS_RETURN_IF_ERROR(ReplacedBlobs(context, successor).status());
  KFS_RETURN_IF_ERROR(context.shard().Unlink(target.key(), inode));
  inode.Clear();
  target.exists = false;
  return absl::OkStatus();
}

// Whether the file can give way to another. If not, its bytes are replaced, or the write fails.
bool MayRenew(OpContext& context, const Target& target) {
  const Node node = rules::NodeOf(context.inode());
  if (context.op().has_handle() || !S_ISREG(node.mode)) return false;
  const Node& directory = target.walked.directory();
  if (context.inode().stub()) return CheckCreate(context.caller(), directory).ok();
  return MayAccess(context.caller(), node, W_OK) &&
         CheckDelete(context.caller(), directory, node, /*expect_directory=*/false).ok();
}

absl::Status Renew(OpContext& context, const v1::Content& successor, Target& target) {
  v1::Inode heir = context.inode();
  KFS_RETURN_IF_ERROR(Vacate(context, successor, target));
  KFS_ASSIGN_OR_RETURN(const uint64_t id, context.shard().NewInodeId());
  heir.set_id(id);
  heir.clear_version();
  heir.clear_generation();
  heir.clear_apart();
  context.inode() = std::move(heir);
  MarkWritten(context);
  return absl::OkStatus();
}

}  // namespace

absl::Status LocateForWrite(OpContext& context, const v1::WriteFileOp& write, Target& target) {
  KFS_RETURN_IF_ERROR(
      context.LocateFile(write.recreate() ? Follow::kNever : Follow::kUnlessSlash, target));
  return write.has_expected() ? rules::CheckExpectation(write.expected(), context.inode())
                              : absl::OkStatus();
}

absl::Status WriteFile(OpContext& context) {
  const v1::WriteFileOp& write = context.op().write_file();
  Target target;
  KFS_RETURN_IF_ERROR(LocateForWrite(context, write, target));
  v1::Content content;
  KFS_ASSIGN_OR_RETURN(const uint64_t size, AcceptWhole(context, write.content(), content));
  return WriteContent(context, write, target, std::move(content), size);
}

absl::Status WriteContent(OpContext& context, const v1::WriteFileOp& write, Target& target,
                          v1::Content content, uint64_t size) {
  if (target.exists && write.recreate()) KFS_RETURN_IF_ERROR(Vacate(context, content, target));
  KFS_RETURN_IF_ERROR(!target.exists ? StartInode(context, target, S_IFREG, write.mode())
                      : write.renew() && MayRenew(context, target)
                          ? Renew(context, content, target)
                          : RetireContent(context, write, content));
  v1::Inode& inode = context.inode();
  if (write.has_mtime_ns()) {
    v1::SetAttrOp times;
    times.set_mtime_ns(write.mtime_ns());
    KFS_RETURN_IF_ERROR(ChangeAttributes(context, times));
  }
  KFS_RETURN_IF_ERROR(SetContentTag(write.content_tag(), inode));
  for (const v1::SetAttrOp& change : write.attributes()) {
    if (change.has_size() || change.has_quota())
      return Error(EINVAL, "a write sets neither a size nor a quota");
    KFS_RETURN_IF_ERROR(ChangeAttributes(context, change));
  }
  const uint64_t old_size = inode.size();
  inode.set_size(size);
  *inode.mutable_content() = std::move(content);
  KFS_RETURN_IF_ERROR(target.exists ? context.shard().Update(target.key(), old_size, inode)
                                    : context.shard().Insert(target.key(), inode));
  inode.clear_content();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
