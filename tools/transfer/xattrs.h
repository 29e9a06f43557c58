// Extended attributes on their way into and out of a cluster. POSIX ACLs are among them.
#ifndef KESTRELFS_TOOLS_TRANSFER_XATTRS_H_
#define KESTRELFS_TOOLS_TRANSFER_XATTRS_H_

#include <span>
#include <string>
#include <vector>

#include "libfs/namespace/tree_client.h"
#include "tools/transfer/entry.h"

namespace kestrelfs::transfer {

// So many files' attributes are asked for at once. Each file's may take up to kMaxXattrBytes.
inline constexpr size_t kXattrWindow = 256;

// It sets the mode, which may then forbid setting the others. So it goes last.
bool IsAccessAcl(const Xattr& xattr);

bool HasDefaultAcl(const Entry& entry);

// Gives `entry` an empty ACL, which removes one, for each kind that it lacks. That is for the
// contents of a directory with a default ACL: an earlier run may have set that already, and they
// would inherit what their originals do not have.
void RuleOutInheritedAcls(Entry& entry);
bool IsEmptyAcl(const Xattr& xattr);

size_t BytesOf(std::span<const Xattr> xattrs);

// Those that this process may read, following no symlink. `path` is a ShortPath's.
absl::StatusOr<std::vector<Xattr>> ReadLocalXattrs(const std::string& path);

// Sets all that it can. The error names the first that it could not.
absl::Status WriteLocalXattrs(const std::string& path, std::span<const Xattr> xattrs);

// Takes from `entry` those that a cluster would refuse. The error names the first.
absl::Status DropUnstorableXattrs(Entry& entry, bool is_root);

// Gives each path the attributes that are in step with it.
absl::Status StoreXattrs(const libfs::TreeClient& tree, std::span<const std::string> paths,
                         std::span<const std::span<const Xattr>> xattrs);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_XATTRS_H_
