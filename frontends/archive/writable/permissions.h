// Who may do what to an inode. On a mount, the kernel decides this instead.
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PERMISSIONS_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PERMISSIONS_H_

#include <string_view>

#include "common/rules/access.h"
#include "frontends/archive/writable/calls.h"

namespace kestrelfs::archive::live {

// These two also fill in what follows from who is asking.
absl::Status PrepareNew(const Caller& caller, const Node& directory, Entry& entry);
absl::Status PrepareSet(const Caller& caller, const Entry& inode, bool touch, Request::Set& set);
// Has the change take the set-id bits from a file whose content this caller changes.
void DropPrivileges(const Caller& caller, const Entry& file, Request::Set& set);

// As with fs.protected_hardlinks.
absl::Status CheckLink(const Caller& caller, const Entry& inode);
absl::Status CheckOpen(const Caller& caller, const Entry& inode, int flags);
// `wanted` is R_OK or W_OK.
absl::Status CheckXattrUse(const Caller& caller, const Entry& inode, std::string_view name,
                           int wanted);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PERMISSIONS_H_
