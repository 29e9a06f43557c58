// Where keys and tokens are kept.
#ifndef KESTRELFS_COMMON_SECURITY_KEY_FILES_H_
#define KESTRELFS_COMMON_SECURITY_KEY_FILES_H_

#include <cstdint>
#include <string>

#include "absl/status/statusor.h"
#include "proto/access.pb.h"

namespace kestrelfs::security {

// $XDG_CONFIG_HOME/kestrelfs.
std::string SettingsFolder();
// VOLUME.key in it, where an account's programs find a cluster's key.
std::string SavedKeyPath(uint64_t volume);

// ENOENT if there is none.
absl::StatusOr<v1::ClusterKey> LoadKey(const std::string& path);

// Durably, and for the owner's eyes alone. It makes the folder.
absl::Status SaveKey(const v1::ClusterKey& key, const std::string& path);

// The first that is not empty: `token`, the contents of `token_file`, $KESTRELFS_TOKEN, and the
// contents of $KESTRELFS_TOKEN_FILE. It may be a key.
absl::StatusOr<std::string> GivenToken(const std::string& token, const std::string& token_file);

}  // namespace kestrelfs::security

#endif  // KESTRELFS_COMMON_SECURITY_KEY_FILES_H_
