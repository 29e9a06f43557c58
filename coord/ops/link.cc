#include <sys/stat.h>
#include <unistd.h>

#include <array>

#include "common/base/limits.h"
#include "common/rules/records.h"
#include "coord/ops/links.h"
#include "coord/ops/ops.h"

namespace kestrelfs::coord::ops {

namespace {

// Linux's protected_hardlinks: one may not pin a file that one could not change anyway.
absl::Status CheckMayLink(const Caller& caller, const v1::Inode& inode) {
  constexpr uint32_t kRunsAsGroup = S_ISGID | S_IXGRP;
  const bool harmless = S_ISREG(inode.mode()) && (inode.mode() & S_ISUID) == 0 &&
                        (inode.mode() & kRunsAsGroup) != kRunsAsGroup &&
                        MayAccess(caller, rules::NodeOf(inode), R_OK | W_OK);
  return harmless || caller.Owns(inode.uid()) ? absl::OkStatus() : Error(EPERM);
}

}  // namespace

absl::Status Link(Transaction& txn) {
  const v1::LinkOp& link = txn.op().link();
  Walked from;
  Walked to;
  PathLocker::Path source = txn.PathOfOp(link.follow() ? Follow::kAlways : Follow::kIfSlash, from);
  source.must_exist = true;
  const v1::Handle* const new_base = link.has_new_base() ? &link.new_base() : nullptr;
  KFS_RETURN_IF_ERROR(txn.LockPaths(
      std::array{source, PathLocker::Path{link.new_path(), Follow::kNever, &to, new_base}}));
  if (to.last != Walked::Last::kName || to.key == from.key) return Error(EEXIST);

  KFS_ASSIGN_OR_RETURN(const auto inodes, txn.Prepare(std::array{from.key, to.key}));
  KFS_RETURN_IF_ERROR(txn.CheckFound(inodes[0]));
  if (inodes[1] != nullptr) return Error(EEXIST);
  if (to.trailing_slash) return Error(ENOENT);
  const v1::Inode* inode = inodes[0];
  if (inode->stub()) {
    KFS_ASSIGN_OR_RETURN(inode, PrepareHome(txn, *inode));
  }
  KFS_RETURN_IF_ERROR(CheckMayLink(txn.caller(), *inode));
  KFS_RETURN_IF_ERROR(CheckCreate(txn.caller(), to.directory()));
  if (S_ISDIR(inode->mode())) return Error(EPERM);
  if (inode->quota() != to.directory().quota)
    return Error(EXDEV, "a hard link cannot lead in or out of a quota");
  if (inode->links() >= kMaxLinks) return Error(EMLINK);

  const HomeKey home(inode->id());
  if (inode->links() == 0) {
    KFS_RETURN_IF_ERROR(txn.Prepare(std::array{home.view()}).status());
    *txn.ChangeAt(from.key).mutable_put() = StubOf(*inode);
  }
  *txn.ChangeAt(to.key).mutable_put() = StubOf(*inode);
  txn.AnswerWith(CountLink(txn, *inode, 1), home.view());
  return txn.Commit();
}

}  // namespace kestrelfs::coord::ops
