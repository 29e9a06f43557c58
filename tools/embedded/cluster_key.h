// How a server comes by its cluster's key.
#ifndef KESTRELFS_TOOLS_EMBEDDED_CLUSTER_KEY_H_
#define KESTRELFS_TOOLS_EMBEDDED_CLUSTER_KEY_H_

#include <string>

#include "common/security/authority.h"

namespace kestrelfs::embedded {

// That of a volume of `serve`, which is in its folder. A missing one is made.
absl::StatusOr<v1::ClusterKey> VolumeKey(const std::string& folder, uint64_t volume);

// Also saves it for the account.
absl::Status InstallVolumeKey(const std::string& folder, uint64_t volume,
                              security::Authority& authority);

// From the file, the environment, or where `init` has saved it.
absl::Status InstallClusterKey(const std::string& key_file, uint64_t volume,
                               security::Authority& authority);

}  // namespace kestrelfs::embedded

#endif  // KESTRELFS_TOOLS_EMBEDDED_CLUSTER_KEY_H_
