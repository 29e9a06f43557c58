// Extended attributes and ACLs, by Linux's rules. Both are kept in the inode.
#ifndef KESTRELFS_SERVER_OPS_XATTR_RULES_H_
#define KESTRELFS_SERVER_OPS_XATTR_RULES_H_

#include <string_view>

#include "absl/status/status.h"
#include "common/rules/access.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// Adds the value, or fails with ENODATA.
absl::Status GetXattr(const Caller& caller, const v1::Inode& inode, std::string_view name,
                      v1::Result& result);

// Adds the names that the caller may see.
void ListXattrs(const Caller& caller, const v1::Inode& inode, v1::Result& result);

absl::Status ChangeXattr(const Caller& caller, const v1::SetAttrOp::XattrChange& change,
                         v1::Inode& inode);

// Gives a new inode, whose mode is as it was asked for, what its parent's default ACL says.
void InheritAcl(std::string_view default_acl, v1::Inode& inode);

bool IsAclName(std::string_view name);
// Only root may see such an attribute.
bool IsTrustedName(std::string_view name);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_OPS_XATTR_RULES_H_
