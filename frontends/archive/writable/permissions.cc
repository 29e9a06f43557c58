#include "frontends/archive/writable/permissions.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/status.h"
#include "common/rules/acl.h"
#include "frontends/archive/writable/attributes.h"

namespace kestrelfs::archive::live {

namespace {

bool KeepsSetgid(const Caller& caller, uint32_t group) {
  return caller.is_root() || caller.InGroup(group);
}

uint32_t WithoutSetIds(const Caller& caller, const Entry& file) {
  const bool means_setgid = (file.mode() & S_IXGRP) != 0 || !KeepsSetgid(caller, file.gid());
  return file.mode() & ~(S_ISUID | (means_setgid ? S_ISGID : 0));
}

absl::Status PrepareChown(const Caller& caller, const Entry& inode, Request::Set& set) {
  const bool owns = caller.uid == inode.uid();
  const bool user_allowed = !set.has_uid() || (owns && set.uid() == inode.uid());
  const bool group_allowed =
      !set.has_gid() || (owns && (set.gid() == inode.gid() || caller.InGroup(set.gid())));
  if (!caller.is_root() && !(user_allowed && group_allowed)) return Error(EPERM);
  if (!S_ISDIR(inode.mode()) && WithoutSetIds(caller, inode) != inode.mode())
    set.set_mode(WithoutSetIds(caller, inode));
  return absl::OkStatus();
}

}  // namespace

absl::Status PrepareNew(const Caller& caller, const Node& directory, Entry& entry) {
  if ((S_ISCHR(entry.mode()) || S_ISBLK(entry.mode())) && !caller.is_root()) return Error(EPERM);
  entry.set_uid(caller.uid);
  entry.set_gid(caller.gid);
  const bool foreign_group = (directory.mode & S_ISGID) != 0 && !KeepsSetgid(caller, directory.gid);
  if (S_ISDIR(entry.mode())) entry.set_mode(entry.mode() & ~(S_ISUID | S_ISGID));
  if (foreign_group && (entry.mode() & S_IXGRP) != 0) entry.set_mode(entry.mode() & ~S_ISGID);
  return absl::OkStatus();
}

void DropPrivileges(const Caller& caller, const Entry& file, Request::Set& set) {
  if (!caller.is_root() && WithoutSetIds(caller, file) != file.mode())
    set.set_mode(WithoutSetIds(caller, file));
}

absl::Status PrepareSet(const Caller& caller, const Entry& inode, bool touch, Request::Set& set) {
  const bool owns = caller.Owns(inode.uid());
  if (set.has_mode() && S_ISLNK(inode.mode())) return Error(EOPNOTSUPP);
  if (!owns && (set.has_mode() || set.has_atime_ns() || set.has_mtime_ns())) return Error(EPERM);
  if (set.has_mode()) set.set_drop_setgid(!KeepsSetgid(caller, inode.gid()));
  if (set.has_uid() || set.has_gid()) KFS_RETURN_IF_ERROR(PrepareChown(caller, inode, set));
  if (set.has_size() && !S_ISREG(inode.mode()))
    return Error(S_ISDIR(inode.mode()) ? EISDIR : EINVAL);
  if (set.has_size() || (touch && !owns))
    KFS_RETURN_IF_ERROR(CheckAccess(caller, NodeOf(inode), W_OK));
  if (set.has_size()) DropPrivileges(caller, inode, set);
  if (touch) {
    set.set_mtime_ns(WallNanos());
    set.set_atime_ns(set.mtime_ns());
  }
  if (!set.has_xattr()) return absl::OkStatus();
  const std::string& name = set.xattr().name();
  KFS_RETURN_IF_ERROR(CheckXattrUse(caller, inode, name, W_OK));
  if (name == kDefaultAclName && !S_ISDIR(inode.mode()))
    return absl::OkStatus();  // The leader refuses.
  if (name.starts_with("system.") && !owns) return Error(EPERM);
  set.set_drop_setgid(name == kAccessAclName && !set.xattr().remove() &&
                      !KeepsSetgid(caller, inode.gid()));
  return absl::OkStatus();
}

absl::Status CheckLink(const Caller& caller, const Entry& inode) {
  const bool harmless = S_ISREG(inode.mode()) && (inode.mode() & S_ISUID) == 0 &&
                        (inode.mode() & (S_ISGID | S_IXGRP)) != (S_ISGID | S_IXGRP) &&
                        MayAccess(caller, NodeOf(inode), R_OK | W_OK);
  return caller.Owns(inode.uid()) || harmless ? absl::OkStatus() : Error(EPERM);
}

absl::Status CheckOpen(const Caller& caller, const Entry& inode, int flags) {
  const bool writes = (flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) != 0;
  if (S_ISDIR(inode.mode()) && (writes || (flags & O_CREAT) != 0)) return Error(EISDIR);
  if (!S_ISDIR(inode.mode()) && (flags & O_DIRECTORY) != 0) return Error(ENOTDIR);
  if (S_ISLNK(inode.mode())) return Error(ELOOP);
  const int wanted = ((flags & O_ACCMODE) == O_WRONLY ? 0 : R_OK) | (writes ? W_OK : 0);
  KFS_RETURN_IF_ERROR(CheckAccess(caller, NodeOf(inode), wanted));
  return S_ISREG(inode.mode()) || S_ISDIR(inode.mode()) ? absl::OkStatus() : Error(ENXIO);
}

absl::Status CheckXattrUse(const Caller& caller, const Entry& inode, std::string_view name,
                           int wanted) {
  KFS_RETURN_IF_ERROR(CheckXattrName(name));
  if (name.starts_with("system."))
    return S_ISLNK(inode.mode()) ? Error(EOPNOTSUPP) : absl::OkStatus();
  const bool trusted = name.starts_with("trusted.");
  if (trusted ? !caller.is_root() : !S_ISREG(inode.mode()) && !S_ISDIR(inode.mode()))
    return Error(wanted == W_OK ? EPERM : ENODATA);
  if (S_ISDIR(inode.mode()) && (inode.mode() & S_ISVTX) != 0 && wanted == W_OK &&
      !caller.Owns(inode.uid()))
    return Error(EPERM);
  return CheckAccess(caller, NodeOf(inode), wanted);
}

}  // namespace kestrelfs::archive::live
