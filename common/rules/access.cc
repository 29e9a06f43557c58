#include "common/rules/access.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "common/base/status.h"
#include "common/rules/acl.h"

namespace kestrelfs {

bool Caller::InGroup(uint32_t group) const {
  return gid == group || std::find(groups.begin(), groups.end(), group) != groups.end();
}

bool Caller::operator==(const Caller& other) const {
  return uid == other.uid && gid == other.gid &&
         std::equal(groups.begin(), groups.end(), other.groups.begin(), other.groups.end());
}

bool MayAccess(const Caller& caller, const Node& node, int wanted) {
  if (caller.is_root())
    return (wanted & X_OK) == 0 || S_ISDIR(node.mode) || (node.mode & 0111) != 0;
  // As in Linux, an empty mask turns the whole ACL off.
  if (node.has_access_acl() && caller.uid != node.uid && (node.mode & S_IRWXG) != 0)
    return AclAllows(node.acls->access, caller, node.gid, wanted);
  const int shift = caller.uid == node.uid ? 6 : caller.InGroup(node.gid) ? 3 : 0;
  return (static_cast<int>(node.mode >> shift) & wanted) == wanted;
}

absl::Status CheckAccess(const Caller& caller, const Node& node, int wanted) {
  return MayAccess(caller, node, wanted) ? absl::OkStatus() : Error(EACCES);
}

absl::Status CheckCreate(const Caller& caller, const Node& directory) {
  return CheckAccess(caller, directory, W_OK | X_OK);
}

absl::Status CheckDelete(const Caller& caller, const Node& directory, const Node& victim,
                         bool expect_directory) {
  KFS_RETURN_IF_ERROR(CheckAccess(caller, directory, W_OK | X_OK));
  const bool owner = caller.is_root() || caller.uid == victim.uid || caller.uid == directory.uid;
  if ((directory.mode & S_ISVTX) != 0 && !owner) return Error(EPERM);
  if (S_ISDIR(victim.mode) == expect_directory) return absl::OkStatus();
  return Error(expect_directory ? ENOTDIR : EISDIR);
}

}  // namespace kestrelfs
