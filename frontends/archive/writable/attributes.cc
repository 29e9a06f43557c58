#include "frontends/archive/writable/attributes.h"

#include <sys/stat.h>

#include <algorithm>

#include "common/base/status.h"
#include "common/rules/acl.h"

namespace kestrelfs::archive::live {

namespace {

// A null value removes it.
void PutXattr(Entry& inode, std::string_view name, const std::string* value) {
  auto& xattrs = *inode.mutable_xattrs();
  const auto old = std::find_if(xattrs.begin(), xattrs.end(),
                                [&](const Entry::Xattr& xattr) { return xattr.name() == name; });
  if (value == nullptr) {
    if (old != xattrs.end()) xattrs.erase(old);
    return;
  }
  Entry::Xattr& xattr = old == xattrs.end() ? *xattrs.Add() : *old;
  xattr.set_name(std::string(name));
  xattr.set_value(*value);
}

// The ACL rules take only checked ones, and this comes from a bucket.
const std::string* FindAcl(const Entry& inode, std::string_view name) {
  const std::string* const acl = FindXattr(inode, name);
  return acl != nullptr && CheckAcl(*acl).ok() ? acl : nullptr;
}

absl::Status PutAcl(const Request::Set::Xattr& change, Entry& inode) {
  const std::string& acl = change.value();
  if (S_ISLNK(inode.mode())) return Error(EOPNOTSUPP);
  if (change.remove() ||
      acl.size() <= sizeof(uint32_t)) {  // To Linux, one without entries is none.
    PutXattr(inode, change.name(), nullptr);
    return absl::OkStatus();
  }
  KFS_RETURN_IF_ERROR(CheckAcl(acl));
  if (acl.size() > kMaxAclBytes) return Error(ENOSPC, "the ACL has too many entries");
  const bool is_default = change.name() == kDefaultAclName;
  if (is_default && !S_ISDIR(inode.mode())) return Error(EACCES);
  if (!is_default) inode.set_mode((inode.mode() & ~ACCESSPERMS) | ModeOfAcl(acl));
  PutXattr(inode, change.name(), is_default || !IsMinimalAcl(acl) ? &acl : nullptr);
  return absl::OkStatus();
}

}  // namespace

const std::string* FindXattr(const Entry& inode, std::string_view name) {
  for (const Entry::Xattr& xattr : inode.xattrs()) {
    if (xattr.name() == name) return &xattr.value();
  }
  return nullptr;
}

absl::Status CheckXattrName(std::string_view name) {
  if (name.empty() || name.size() > kMaxXattrNameBytes) return Error(ERANGE);
  if (name == "user." || name == "trusted." || name.find('\0') != std::string_view::npos)
    return Error(EINVAL);
  if (name.starts_with("user.") || name.starts_with("trusted.") || name == kAccessAclName ||
      name == kDefaultAclName)
    return absl::OkStatus();
  return Error(EOPNOTSUPP, "an archive keeps only user.*, trusted.* and POSIX ACLs");
}

absl::Status ChangeXattr(const Request::Set::Xattr& change, Entry& inode) {
  KFS_RETURN_IF_ERROR(CheckXattrName(change.name()));
  if (change.value().size() > kMaxXattrValueBytes) return Error(E2BIG);
  if (change.name().starts_with("system.")) return PutAcl(change, inode);
  const bool present = FindXattr(inode, change.name()) != nullptr;
  if (present && change.must_be_new()) return Error(EEXIST);
  if (!present && (change.remove() || change.must_exist())) return Error(ENODATA);
  PutXattr(inode, change.name(), change.remove() ? nullptr : &change.value());
  size_t bytes = 0;
  for (const Entry::Xattr& xattr : inode.xattrs())
    bytes += xattr.name().size() + xattr.value().size();
  const bool fits =
      bytes <= kMaxXattrBytes && static_cast<size_t>(inode.xattrs_size()) <= kMaxXattrs;
  return fits || change.remove() ? absl::OkStatus()
                                 : Error(ENOSPC, "the file's extended attributes are full");
}

void ChangeMode(uint32_t mode, Entry& inode) {
  inode.set_mode((inode.mode() & S_IFMT) | (mode & ALLPERMS));
  if (const std::string* const acl = FindAcl(inode, kAccessAclName)) {
    const std::string changed = AclWithMode(*acl, mode);
    PutXattr(inode, kAccessAclName, &changed);
  }
}

void Inherit(const Entry& directory, uint32_t umask, Entry& inode) {
  if ((directory.mode() & S_ISGID) != 0) {
    inode.set_gid(directory.gid());
    if (S_ISDIR(inode.mode())) inode.set_mode(inode.mode() | S_ISGID);
  }
  if (S_ISLNK(inode.mode())) return;
  const std::string* const acl = FindAcl(directory, kDefaultAclName);
  if (acl != nullptr && !IsMinimalAcl(*acl)) PutXattr(inode, kAccessAclName, acl);
  if (acl != nullptr && S_ISDIR(inode.mode())) PutXattr(inode, kDefaultAclName, acl);
  ChangeMode(inode.mode() & ~(ACCESSPERMS & (acl == nullptr ? umask : ~ModeOfAcl(*acl))), inode);
}

Node NodeOf(const Entry& inode) {
  Node node{inode.inode(), inode.mode(), inode.uid(), inode.gid()};
  if (const std::string* const acl = FindAcl(inode, kAccessAclName))
    node.acls = std::make_shared<const Acls>(Acls{*acl});
  return node;
}

}  // namespace kestrelfs::archive::live
