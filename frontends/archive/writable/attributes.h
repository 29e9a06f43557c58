// Linux's rules for modes and extended attributes, without the checks of who is asking.
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_ATTRIBUTES_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_ATTRIBUTES_H_

#include <string_view>

#include "common/rules/access.h"
#include "frontends/archive/writable/calls.h"

namespace kestrelfs::archive::live {

// Null if it has none of that name.
const std::string* FindXattr(const Entry& inode, std::string_view name);
// Whether an archive can keep it: user.*, trusted.* and the POSIX ACLs.
absl::Status CheckXattrName(std::string_view name);
// Sets or removes one. An access ACL also sets the mode.
absl::Status ChangeXattr(const Request::Set::Xattr& change, Entry& inode);
// Keeps the access ACL in step.
void ChangeMode(uint32_t mode, Entry& inode);
// Gives a new inode what its directory passes on: the group, and the default ACL or else the umask.
void Inherit(const Entry& directory, uint32_t umask, Entry& inode);

Node NodeOf(const Entry& inode);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_ATTRIBUTES_H_
