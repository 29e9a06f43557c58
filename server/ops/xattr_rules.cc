#include "server/ops/xattr_rules.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/rpc/messages.h"
#include "common/rules/acl.h"
#include "common/rules/records.h"

namespace kestrelfs::server {

namespace {

constexpr std::string_view kUserPrefix = "user.";
constexpr std::string_view kTrustedPrefix = "trusted.";

absl::Status CheckXattrAccess(const Caller& caller, const v1::Inode& inode, std::string_view name,
                              int wanted) {
  if (name.empty() || name.size() > kMaxXattrNameBytes) return Error(ERANGE);
  if (name.find('\0') != std::string_view::npos) return Error(EINVAL);
  if (IsAclName(name)) return S_ISLNK(inode.mode()) ? Error(EOPNOTSUPP) : absl::OkStatus();
  const int hidden = wanted == W_OK ? EPERM : ENODATA;
  if (name.starts_with(kTrustedPrefix)) {
    if (!caller.is_root()) return Error(hidden);
  } else if (name.starts_with(kUserPrefix)) {
    if (!S_ISREG(inode.mode()) && !S_ISDIR(inode.mode())) return Error(hidden);
    const bool sticky = S_ISDIR(inode.mode()) && (inode.mode() & S_ISVTX) != 0;
    if (sticky && wanted == W_OK && !caller.Owns(inode.uid())) return Error(EPERM);
    KFS_RETURN_IF_ERROR(CheckAccess(caller, rules::NodeOf(inode), wanted));
  } else {
    return Error(EOPNOTSUPP, "only user.*, trusted.* and POSIX ACLs are supported");
  }
  return name == kUserPrefix || name == kTrustedPrefix ? Error(EINVAL) : absl::OkStatus();
}

absl::Status ChangeAcl(const Caller& caller, const v1::SetAttrOp::XattrChange& change,
                       v1::Inode& inode) {
  // To Linux, an ACL without entries is none.
  const std::string_view acl =
      change.value().size() <= sizeof(uint32_t) ? std::string_view() : change.value();
  if (!acl.empty()) KFS_RETURN_IF_ERROR(CheckAcl(acl));
  const bool is_default = change.name() == kDefaultAclName;
  if (is_default && !S_ISDIR(inode.mode())) return acl.empty() ? absl::OkStatus() : Error(EACCES);
  if (!caller.Owns(inode.uid())) return Error(EPERM);
  if (acl.size() > kMaxAclBytes) return Error(ENOSPC, "the ACL has too many entries");
  if (is_default) {
    inode.set_default_acl(std::string(acl));
    return absl::OkStatus();
  }
  inode.set_acl(acl.empty() || IsMinimalAcl(acl) ? "" : std::string(acl));
  if (acl.empty()) return absl::OkStatus();
  const bool keeps_setgid = caller.is_root() || caller.InGroup(inode.gid());
  inode.set_mode((inode.mode() & ~(ACCESSPERMS | (keeps_setgid ? 0U : S_ISGID))) | ModeOfAcl(acl));
  return absl::OkStatus();
}

}  // namespace

bool IsTrustedName(std::string_view name) { return name.starts_with(kTrustedPrefix); }

bool IsAclName(std::string_view name) { return name == kAccessAclName || name == kDefaultAclName; }

absl::Status GetXattr(const Caller& caller, const v1::Inode& inode, std::string_view name,
                      v1::Result& result) {
  KFS_RETURN_IF_ERROR(CheckXattrAccess(caller, inode, name, R_OK));
  if (IsAclName(name)) {
    const std::string& acl = name == kAccessAclName ? inode.acl() : inode.default_acl();
    result.add_xattrs()->set_value(acl);
    return acl.empty() ? Error(ENODATA) : absl::OkStatus();
  }
  for (const v1::Xattr& xattr : inode.xattrs()) {
    if (xattr.name() == name) *result.add_xattrs() = xattr;
  }
  return result.xattrs().empty() ? Error(ENODATA) : absl::OkStatus();
}

void ListXattrs(const Caller& caller, const v1::Inode& inode, v1::Result& result) {
  if (!inode.acl().empty()) result.add_xattrs()->set_name(std::string(kAccessAclName));
  if (!inode.default_acl().empty()) result.add_xattrs()->set_name(std::string(kDefaultAclName));
  for (const v1::Xattr& xattr : inode.xattrs()) {
    if (caller.is_root() || !xattr.name().starts_with(kTrustedPrefix))
      result.add_xattrs()->set_name(xattr.name());
  }
}

absl::Status ChangeXattr(const Caller& caller, const v1::SetAttrOp::XattrChange& change,
                         v1::Inode& inode) {
  if (change.value().size() > kMaxXattrValueBytes) return Error(E2BIG);
  KFS_RETURN_IF_ERROR(CheckXattrAccess(caller, inode, change.name(), W_OK));
  if (IsAclName(change.name())) return ChangeAcl(caller, change, inode);

  auto& xattrs = *inode.mutable_xattrs();
  const auto old = std::find_if(xattrs.begin(), xattrs.end(), [&](const v1::Xattr& xattr) {
    return xattr.name() == change.name();
  });
  if (old == xattrs.end() && (change.must_exist() || !change.has_value())) return Error(ENODATA);
  if (old != xattrs.end() && change.must_be_new()) return Error(EEXIST);
  if (!change.has_value()) {
    xattrs.erase(old);
    return absl::OkStatus();
  }
  v1::Xattr& xattr = old == xattrs.end() ? *xattrs.Add() : *old;
  xattr.set_name(change.name());
  xattr.set_value(change.value());
  size_t bytes = 0;
  for (const v1::Xattr& each : xattrs) bytes += each.name().size() + each.value().size();
  if (bytes > kMaxXattrBytes || static_cast<size_t>(xattrs.size()) > kMaxXattrs)
    return Error(ENOSPC, "the file has no room for more extended attributes");
  return absl::OkStatus();
}

void InheritAcl(std::string_view default_acl, v1::Inode& inode) {
  inode.set_mode(inode.mode() & (~ACCESSPERMS | ModeOfAcl(default_acl)));
  if (!IsMinimalAcl(default_acl)) inode.set_acl(AclWithMode(default_acl, inode.mode()));
  if (S_ISDIR(inode.mode())) inode.set_default_acl(std::string(default_acl));
}

}  // namespace kestrelfs::server
