#include <sys/stat.h>
#include <unistd.h>

#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status SetAttr(OpContext& context) {
  const v1::SetAttrOp& change = context.op().set_attr();
  const bool by_handle = context.op().has_handle();
  Target target;
  KFS_RETURN_IF_ERROR(
      context.LocateExisting(change.no_follow() ? Follow::kIfSlash : Follow::kAlways, target));
  v1::Inode& inode = context.inode();
  const uint64_t old_size = inode.size();

  if (change.has_size()) {
    if (!S_ISREG(inode.mode())) return Error(S_ISDIR(inode.mode()) ? EISDIR : EINVAL);
    if (!by_handle) KFS_RETURN_IF_ERROR(CheckAccess(context.caller(), rpc::NodeOf(inode), W_OK));
    KFS_RETURN_IF_ERROR(Resize(context, change.size()));
  }
  if (S_ISDIR(inode.mode()) && (change.has_permissions() || change.has_uid() || change.has_gid())) {
    if (by_handle) return Error(EOPNOTSUPP, "a directory's mode and owner are changed by path");
    return context.Advise(v1::Result::ASK_COORDINATOR,
                          Error(EREMOTE, "the coordinator changes a directory's mode and owner"));
  }
  KFS_RETURN_IF_ERROR(ChangeAttributes(context, change));
  KFS_RETURN_IF_ERROR(context.shard().Update(target.key(), old_size, inode));
  inode.clear_content();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
