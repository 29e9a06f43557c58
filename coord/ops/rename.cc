#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <vector>

#include "common/rules/records.h"
#include "common/rules/usage.h"
#include "coord/ops/links.h"
#include "coord/ops/ops.h"

namespace kestrelfs::coord::ops {

namespace {

struct End {
  Walked walked;
  const v1::Inode* inode = nullptr;
};

absl::Status PrepareEnds(Transaction& txn, End& from, End& to) {
  const bool too_long = to.walked.key.name.size() > kMaxNameBytes;
  std::vector keys = {from.walked.key};
  if (!too_long && to.walked.key != from.walked.key) keys.push_back(to.walked.key);
  KFS_ASSIGN_OR_RETURN(const auto inodes, txn.Prepare(keys));
  from.inode = inodes.front();
  to.inode = inodes.back();
  if (from.inode == nullptr) return Error(ENOENT);
  return too_long ? Error(ENAMETOOLONG) : absl::OkStatus();
}

absl::Status CheckShape(const End& from, const End& to) {
  if (!S_ISDIR(from.inode->mode()) && (from.walked.trailing_slash || to.walked.trailing_slash)) {
    return Error(ENOTDIR);
  }
  const bool reparents =
      S_ISDIR(from.inode->mode()) && from.walked.key.parent != to.walked.key.parent;
  if (reparents && !to.walked.PassesThrough(kRootId))
    return Error(EREMOTE, "moving a directory needs the path of its new parent");
  // The chains are locked, so no other rename can close a loop behind this check.
  if (to.walked.PassesThrough(from.inode->id())) {
    return Error(EINVAL, "Invalid argument: a directory cannot move into itself");
  }
  if (to.inode != nullptr && from.walked.PassesThrough(to.inode->id())) return Error(ENOTEMPTY);
  return absl::OkStatus();
}

absl::Status CheckPermissions(Transaction& txn, const End& from, End& to) {
  const Caller& caller = txn.caller();
  KFS_ASSIGN_OR_RETURN(const Node moved, NodeBehind(txn, *from.inode));
  if (to.inode != nullptr && to.inode->stub()) {
    KFS_ASSIGN_OR_RETURN(to.inode, PrepareHome(txn, *to.inode));
  }
  const bool directory = S_ISDIR(moved.mode);
  KFS_RETURN_IF_ERROR(CheckDelete(caller, from.walked.directory(), moved, directory));
  KFS_RETURN_IF_ERROR(to.inode == nullptr ? CheckCreate(caller, to.walked.directory())
                                          : CheckDelete(caller, to.walked.directory(),
                                                        rules::NodeOf(*to.inode), directory));
  // A directory that changes parents changes its own "..".
  const bool reparented = directory && from.walked.key.parent != to.walked.key.parent;
  return reparented ? CheckAccess(caller, moved, W_OK) : absl::OkStatus();
}

// All below a directory carries its quota, and a hard link shares that of its other names.
absl::Status CheckQuotas(Transaction& txn, const End& from, const End& to) {
  const uint32_t quota = to.walked.directory().quota;
  if (from.walked.directory().quota == quota) return absl::OkStatus();
  if (S_ISDIR(from.inode->mode()) || from.inode->stub())
    return Error(EXDEV, "a directory or a hard link cannot move in or out of a quota; copy it");
  v1::Usage need = rules::UsageOf(*from.inode);
  if (to.inode != nullptr && to.inode->links() <= 1)
    rules::AddUsage(rules::UsageOf(*to.inode), -1, need);
  return txn.CheckQuota(from.inode->quota(), quota, need);
}

}  // namespace

absl::Status Rename(Transaction& txn) {
  const v1::RenameOp& rename = txn.op().rename();
  End from;
  End to;
  KFS_RETURN_IF_ERROR(txn.LockPaths(
      std::array{txn.PathOfOp(Follow::kNever, from.walked),
                 PathLocker::Path{rename.new_path(), Follow::kNever, &to.walked,
                                  rename.has_new_base() ? &rename.new_base() : nullptr}}));
  if (from.walked.last != Walked::Last::kName) return Error(EBUSY);
  if (to.walked.last != Walked::Last::kName) return Error(rename.no_replace() ? EEXIST : EBUSY);

  KFS_RETURN_IF_ERROR(PrepareEnds(txn, from, to));
  if (to.inode != nullptr && rename.no_replace()) return Error(EEXIST);
  KFS_RETURN_IF_ERROR(CheckShape(from, to));
  if (to.inode != nullptr && to.inode->id() == from.inode->id()) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(CheckPermissions(txn, from, to));
  KFS_RETURN_IF_ERROR(CheckQuotas(txn, from, to));

  if (S_ISDIR(from.inode->mode())) {
    KFS_RETURN_IF_ERROR(txn.Invalidate(std::array{from.walked.key, to.walked.key},
                                       to.inode == nullptr ? 0 : to.inode->id()));
  }
  if (to.inode != nullptr && to.inode->links() > 0) {
    CountLink(txn, *to.inode, -1);
  } else if (from.inode->stub()) {  // For its ctime. A transaction may hold only one home.
    KFS_ASSIGN_OR_RETURN(const v1::Inode* home, PrepareHome(txn, *from.inode));
    CountLink(txn, *home, 0);
  }
  rules::SetKey(to.walked.key, *txn.ChangeAt(from.walked.key).mutable_rename_to());
  v1::Inode& moved = *txn.ChangeAt(to.walked.key).mutable_put();
  moved = *from.inode;
  if (!S_ISDIR(moved.mode()) && !moved.stub()) moved.set_quota(to.walked.directory().quota);
  moved.set_ctime_ns(txn.now_ns());
  moved.set_version(moved.version() + 1);
  KFS_RETURN_IF_ERROR(txn.Commit());
  if (S_ISDIR(from.inode->mode())) txn.UpdatePinHints(from.inode->id(), &to.walked);
  return absl::OkStatus();
}

}  // namespace kestrelfs::coord::ops
