#include <sys/stat.h>
#include <unistd.h>

#include "common/rules/records.h"
#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

absl::Status LocateForOpen(OpContext& context, const v1::OpenOp& open, Target& target) {
  if (!open.create()) {
    return context.LocateExisting(open.no_follow() ? Follow::kIfSlash : Follow::kAlways, target);
  }
  if (open.directory()) return Error(EINVAL, "O_CREAT does not go with O_DIRECTORY");
  const bool follows = !open.no_follow() && !open.exclusive();
  return context.LocateFile(follows ? Follow::kUnlessSlash : Follow::kNever, target);
}

absl::Status OpenExisting(OpContext& context, const v1::OpenOp& open, const Target& target) {
  v1::Inode& inode = context.inode();
  const bool writes = open.write() || open.truncate();
  if (open.create() && open.exclusive()) return Error(EEXIST);
  KFS_RETURN_IF_ERROR(context.FollowStub());
  if (open.directory() && !S_ISDIR(inode.mode())) return Error(ENOTDIR);
  if (S_ISLNK(inode.mode())) return Error(ELOOP);
  if (S_ISDIR(inode.mode()) && (writes || open.create())) return Error(EISDIR);
  if (context.checks_access()) {
    // Only an admin's mount is trusted to run a file without showing it.
    const bool shows = open.read() && (!open.execute() || context.op().restricted());
    const int wanted = (open.execute() ? X_OK : 0) | (shows ? R_OK : 0) | (writes ? W_OK : 0);
    KFS_RETURN_IF_ERROR(CheckAccess(context.caller(), rules::NodeOf(inode), wanted));
  }
  KFS_RETURN_IF_ERROR(CheckNotSpecial(inode));
  if (!open.truncate()) return absl::OkStatus();
  const uint64_t old_size = inode.size();
  KFS_RETURN_IF_ERROR(Resize(context, 0));
  return context.shard().Update(target.key(), old_size, inode);
}

}  // namespace

absl::Status Open(OpContext& context) {
  const v1::OpenOp& open = context.op().open();
  Target target;
  KFS_RETURN_IF_ERROR(LocateForOpen(context, open, target));
  if (target.exists) {
    KFS_RETURN_IF_ERROR(OpenExisting(context, open, target));
  } else {
    KFS_RETURN_IF_ERROR(StartInode(context, target, S_IFREG, open.mode()));
    KFS_RETURN_IF_ERROR(context.shard().Insert(target.key(), context.inode()));
  }
  rules::SetKey(target.key(), *context.result().mutable_key());
  if (open.read()) return context.shard().LoadContent(context.inode());
  context.inode().clear_content();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
