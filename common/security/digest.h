#ifndef KESTRELFS_COMMON_SECURITY_DIGEST_H_
#define KESTRELFS_COMMON_SECURITY_DIGEST_H_

#include <string>
#include <string_view>

namespace kestrelfs::security {

// These give raw bytes.
std::string Sha256(std::string_view bytes);
std::string HmacSha256(std::string_view key, std::string_view message);
std::string RandomSecret(size_t size);

// Its time does not depend on where they differ.
bool SecretsEqual(std::string_view a, std::string_view b);

}  // namespace kestrelfs::security

#endif  // KESTRELFS_COMMON_SECURITY_DIGEST_H_
