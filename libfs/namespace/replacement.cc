#include "libfs/namespace/replacement.h"

#include <utility>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/rules/records.h"
#include "libfs/namespace/batch.h"

namespace kestrelfs::libfs {

namespace {

// Moves `path` on to the last of its symlinks' targets, and gives that one's inode and attributes.
absl::StatusOr<rpc::ResultPtr> FollowToName(const Context& context, std::string& path) {
  for (int hops = 0; hops <= kMaxSymlinkHops; ++hops) {
    Batch batch(context);
    v1::StatOp& stat = *batch.Add(path).mutable_stat();
    stat.set_no_follow(true);
    stat.set_list_xattrs(true);
    batch.Run();
    KFS_RETURN_IF_ERROR(rpc::StatusOf(*batch.result(0)));
    if (!S_ISLNK(batch.result(0)->inode().mode())) return batch.result(0);
    const std::string& target = batch.result(0)->inode().link_target();
    path = target.starts_with('/') ? target : JoinPath(ParentPath(path), target);
  }
  return Error(ELOOP);
}

}  // namespace

absl::StatusOr<Replacement> ReplacementOf(const Context& context, std::string_view path,
                                          const WriteOptions& options) {
  Replacement replacement{std::string(path), options};
  KFS_ASSIGN_OR_RETURN(const rpc::ResultPtr found, FollowToName(context, replacement.path));
  Batch batch(context);
  batch.Add(replacement.path).mutable_open()->set_write(true);
  for (const v1::Xattr& xattr : found->xattrs())
    batch.Add(replacement.path).mutable_stat()->set_xattr(xattr.name());
  batch.Run();
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*batch.result(0)));
  KFS_RETURN_IF_ERROR(batch.Outage());

  WriteExtras extras = options.extras == nullptr ? WriteExtras() : *options.extras;
  for (size_t i = 1; i < batch.size(); ++i) {
    for (const v1::Xattr& xattr : batch.result(i)->xattrs())
      extras.xattrs.insert(extras.xattrs.begin(), {xattr.name(), xattr.value()});
  }
  const v1::Inode& old = found->inode();
  const Caller caller = rules::CallerOf(batch.op(0));
  if (!extras.uid && caller.is_root()) extras.uid = old.uid();
  if (!extras.gid && (caller.is_root() || caller.InGroup(old.gid()))) extras.gid = old.gid();
  if (!std::exchange(extras.exact_mode, true))
    replacement.options.mode = old.mode() & (caller.is_root() ? ALLPERMS : ACCESSPERMS);
  replacement.options.extras = std::make_shared<WriteExtras>(std::move(extras));
  return replacement;
}

}  // namespace kestrelfs::libfs
