// Keys and tokens as text. No error of these functions repeats any of that text.
#ifndef KESTRELFS_COMMON_SECURITY_TOKEN_H_
#define KESTRELFS_COMMON_SECURITY_TOKEN_H_

#include <cstdint>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "proto/access.pb.h"

namespace kestrelfs::security {

v1::ClusterKey NewKey(uint64_t volume);
std::string KeyText(const v1::ClusterKey& key);
bool LooksLikeKey(std::string_view text);
absl::StatusOr<v1::ClusterKey> ParseKey(std::string_view text);

// Fills in the volume and the certificate from the key.
std::string SignToken(const v1::ClusterKey& key, v1::Claims claims);

// What a token says of itself, true or not.
absl::StatusOr<v1::Claims> ReadClaims(std::string_view token);

// EACCES unless the key has signed it. It may still have expired, or been revoked.
absl::StatusOr<v1::Claims> VerifyToken(const v1::ClusterKey& key, std::string_view token);

// Sixteen hexadecimal digits.
std::string IdText(uint64_t id);

// Takes out whatever looks like a key or a token.
std::string WithoutSecrets(std::string_view text);

}  // namespace kestrelfs::security

#endif  // KESTRELFS_COMMON_SECURITY_TOKEN_H_
