#include <sys/stat.h>

#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Symlink(OpContext& context) {
  const std::string& link_target = context.op().symlink().target();
  KFS_RETURN_IF_ERROR(CheckPath(link_target));
  Target target;
  KFS_RETURN_IF_ERROR(context.Locate(Follow::kNever, target));
  if (target.exists) return Error(EEXIST);
  if (target.walked.trailing_slash) return Error(ENOENT);
  v1::NewMode mode;
  mode.set_permissions(ACCESSPERMS);
  KFS_RETURN_IF_ERROR(StartInode(context, target, S_IFLNK, mode));
  context.inode().set_link_target(link_target);
  context.inode().set_size(link_target.size());
  return context.shard().Insert(target.key(), context.inode());
}

}  // namespace kestrelfs::server::ops
