#include <sys/stat.h>
#include <unistd.h>

#include "common/rules/records.h"
#include "server/ops/inode_rules.h"
#include "server/ops/ops.h"
#include "server/ops/xattr_rules.h"

namespace kestrelfs::server::ops {

absl::Status SetAttr(OpContext& context) {
  const v1::SetAttrOp& change = context.op().set_attr();
  Target target;
  KFS_RETURN_IF_ERROR(
      context.LocateExisting(change.no_follow() ? Follow::kIfSlash : Follow::kAlways, target));
  v1::Inode& inode = context.inode();
  const uint64_t old_size = inode.size();
  const uint32_t old_quota = inode.quota();
  if (change.has_quota() && change.has_size()) return Error(EINVAL);

  if (change.has_size()) {
    if (!S_ISREG(inode.mode())) return Error(S_ISDIR(inode.mode()) ? EISDIR : EINVAL);
    if (context.checks_access())
      KFS_RETURN_IF_ERROR(CheckAccess(context.caller(), rules::NodeOf(inode), W_OK));
    KFS_RETURN_IF_ERROR(Resize(context, change.size()));
  }
  const bool changes_access = change.has_permissions() || change.has_uid() || change.has_gid() ||
                              change.has_quota() || IsAclName(change.xattr().name());
  if (S_ISDIR(inode.mode()) && !inode.unlinked() && changes_access) {
    return context.Advise(v1::Result::ASK_COORDINATOR,
                          Error(EREMOTE, "the coordinator changes who may use a directory"));
  }
  KFS_RETURN_IF_ERROR(ChangeAttributes(context, change));
  context.shard().Requota(inode, old_quota);
  KFS_RETURN_IF_ERROR(context.shard().Update(target.key(), old_size, inode));
  inode.clear_content();
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
