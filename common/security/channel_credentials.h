#ifndef KESTRELFS_COMMON_SECURITY_CHANNEL_CREDENTIALS_H_
#define KESTRELFS_COMMON_SECURITY_CHANNEL_CREDENTIALS_H_

#include <atomic>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "common/security/tls.h"
#include "proto/access.pb.h"

namespace kestrelfs::security {

// What a process shows when it connects, and whom it trusts. Its connections share it, on any
// threads, and only `refused_by` ever changes.
struct ChannelCredentials {
  // `secret` is a token or a key. `ca`, if not empty, takes the place of the one in it.
  static absl::StatusOr<std::shared_ptr<const ChannelCredentials>> From(const std::string& secret,
                                                                        std::string_view ca = {},
                                                                        bool reserved = false,
                                                                        std::string job = {});

  std::string token;  // Empty only to learn which cluster is there.
  v1::Claims claims;
  TlsContext::Ptr tls;    // Null for plain TCP.
  bool reserved = false;  // It asks for the streams that are kept for admins.

  std::string job;  // What servers count its calls under.

  // The volume of the last server that has turned it down.
  mutable std::atomic<uint64_t> refused_by = 0;
};

using ChannelCredentialsPtr = std::shared_ptr<const ChannelCredentials>;

inline constexpr uint32_t kAdminBlobOwner = UINT32_MAX;  // No uid is that.

// The upper half of the blob ids that are a token's own.
inline uint32_t BlobOwnerOf(const v1::Claims& claims) {
  return claims.admin() ? kAdminBlobOwner : claims.uid();
}

}  // namespace kestrelfs::security

#endif  // KESTRELFS_COMMON_SECURITY_CHANNEL_CREDENTIALS_H_
