#include <sys/stat.h>

#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Mknod(OpContext& context) {
  const v1::MknodOp& mknod = context.op().mknod();
  const uint32_t type = mknod.type();
  const bool device = type == S_IFCHR || type == S_IFBLK;
  if (!device && type != S_IFREG && type != S_IFIFO && type != S_IFSOCK)
    return Error(type == S_IFDIR ? EPERM : EINVAL);
  Target target;
  KFS_RETURN_IF_ERROR(context.Locate(Follow::kNever, target));
  if (target.exists) return Error(EEXIST);
  if (target.walked.trailing_slash) return Error(ENOENT);
  KFS_RETURN_IF_ERROR(StartInode(context, target, type, mknod.mode()));
  if (device && !context.caller().is_root()) return Error(EPERM);
  if (device) context.inode().set_rdev(mknod.rdev());
  return context.shard().Insert(target.key(), context.inode());
}

}  // namespace kestrelfs::server::ops
