// POSIX ACLs, in the form in which Linux passes them as extended attributes. All but CheckAcl take
// a checked one.
#ifndef KESTRELFS_COMMON_RULES_ACL_H_
#define KESTRELFS_COMMON_RULES_ACL_H_

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "common/rules/access.h"

namespace kestrelfs {

inline constexpr std::string_view kAccessAclName = "system.posix_acl_access";
inline constexpr std::string_view kDefaultAclName = "system.posix_acl_default";

// EINVAL unless its entries are complete and in order.
absl::Status CheckAcl(std::string_view acl);

// Whether it says no more than a mode does.
bool IsMinimalAcl(std::string_view acl);

// The nine permission bits that stand for it.
uint32_t ModeOfAcl(std::string_view acl);

// The ACL after a chmod.
std::string AclWithMode(std::string_view acl, uint32_t mode);

// The ids of its named groups.
std::vector<uint32_t> GroupsInAcl(std::string_view acl);

// For a caller who does not own the file, whose group is `gid`.
bool AclAllows(std::string_view acl, const Caller& caller, uint32_t gid, int wanted);

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_RULES_ACL_H_
