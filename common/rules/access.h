// Linux's permission rules.
#ifndef KESTRELFS_COMMON_RULES_ACCESS_H_
#define KESTRELFS_COMMON_RULES_ACCESS_H_

#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "absl/status/status.h"

namespace kestrelfs {

// Who is asking. It borrows `groups`.
struct Caller {
  uint32_t uid = 0;
  uint32_t gid = 0;
  std::span<const uint32_t> groups;

  bool is_root() const { return uid == 0; }
  bool Owns(uint32_t owner) const { return is_root() || uid == owner; }
  bool InGroup(uint32_t group) const;
  bool operator==(const Caller& other) const;
};

// Either may be empty.
struct Acls {
  std::string access;
  std::string inherited;  // A directory's default ACL.
};

// What a path walk and a permission check need to know of an inode.
struct Node {
  uint64_t id = 0;
  uint32_t mode = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  std::shared_ptr<const Acls> acls;  // Null without any.
  uint32_t quota = 0;

  bool has_access_acl() const { return acls != nullptr && !acls->access.empty(); }
};

// `wanted` is a union of R_OK, W_OK and X_OK.
bool MayAccess(const Caller& caller, const Node& node, int wanted);

// The same, as OK or EACCES.
absl::Status CheckAccess(const Caller& caller, const Node& node, int wanted);

// Whether the caller may add a name to `directory`.
absl::Status CheckCreate(const Caller& caller, const Node& directory);

// Whether the caller may take the name of `victim` out of `directory`, by an operation meant for
// directories or by one meant for anything else.
absl::Status CheckDelete(const Caller& caller, const Node& directory, const Node& victim,
                         bool expect_directory);

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_RULES_ACCESS_H_
