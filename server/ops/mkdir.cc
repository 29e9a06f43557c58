#include <sys/stat.h>

#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Mkdir(OpContext& context) {
  Target target;
  KFS_RETURN_IF_ERROR(context.Locate(Follow::kNever, target));
  if (target.exists) return Error(EEXIST);
  KFS_RETURN_IF_ERROR(StartInode(context, target, S_IFDIR, context.op().mkdir().mode()));
  KFS_RETURN_IF_ERROR(SetContentTag(context.op().mkdir().content_tag(), context.inode()));
  // No MNode is told: none remembers that a name is vacant, and each fetches what it needs.
  return context.shard().Insert(target.key(), context.inode());
}

}  // namespace kestrelfs::server::ops
