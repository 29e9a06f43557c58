// Copying trees as cp -r does: bytes, symlinks, and modes under the umask.
//
// The directory `to` is made if missing, but not its parent. An entry that cannot be copied, for a
// cause of its own such as its mode, goes to `report`, and the rest is copied.
#ifndef KESTRELFS_TOOLS_TRANSFER_COPY_H_
#define KESTRELFS_TOOLS_TRANSFER_COPY_H_

#include <functional>
#include <string>

#include "kestrelfs/client.h"
#include "libfs/namespace/tree_client.h"

namespace kestrelfs::transfer {

using ReportFailure = std::function<void(const absl::Status&)>;

// Gives each file of `to` the bytes of its fellow in `from`, which it then shares.
std::vector<absl::Status> CloneFiles(const libfs::TreeClient& source,
                                     std::span<const std::string> from,
                                     const libfs::TreeClient& target,
                                     std::span<const std::string> to);

absl::Status CopyWithinCluster(const Client& client, const std::string& from, const std::string& to,
                               const ReportFailure& report);
absl::Status CopyToFolder(const Client& client, const std::string& from, const std::string& to,
                          const ReportFailure& report);
absl::Status CopyFromFolder(const Client& client, const std::string& from, const std::string& to,
                            const ReportFailure& report);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_COPY_H_
