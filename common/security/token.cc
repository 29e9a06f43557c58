#include "common/security/token.h"

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_format.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/digest.h"

namespace kestrelfs::security {

namespace {

// The digit is the version.
constexpr std::string_view kTokenPrefix = "kfs1.";
constexpr std::string_view kKeyPrefix = "kfskey1.";
constexpr size_t kSecretBytes = 32;

std::string Base64(std::string_view bytes) { return absl::WebSafeBase64Escape(ToAbsl(bytes)); }

bool ParseBase64(std::string_view text, google::protobuf::MessageLite& message) {
  std::string bytes;
  return absl::WebSafeBase64Unescape(ToAbsl(text), &bytes) && message.ParseFromString(bytes);
}

bool IsTokenCharacter(char c) { return absl::ascii_isalnum(c) || c == '-' || c == '_' || c == '.'; }

// The length of "kfs2." or "kfskey2." at the start, or 0.
size_t AnyPrefixLength(std::string_view text) {
  if (!text.starts_with("kfs")) return 0;
  const size_t version = text.starts_with("kfskey") ? 6 : 3;
  const size_t dot = text.find_first_not_of("0123456789", version);
  return dot != version && dot != std::string_view::npos && text[dot] == '.' ? dot + 1 : 0;
}

absl::Status Unreadable(std::string_view text, std::string_view what) {
  const bool newer =
      AnyPrefixLength(text) > 0 && !text.starts_with(kTokenPrefix) && !text.starts_with(kKeyPrefix);
  return Error(EACCES, Cat("the ", what,
                           newer ? " has a newer format; upgrade KestrelFS"
                                 : " is malformed, or cut short"));
}

}  // namespace

v1::ClusterKey NewKey(uint64_t volume) {
  v1::ClusterKey key;
  key.set_volume(volume);
  key.set_secret(RandomSecret(kSecretBytes));
  return key;
}

std::string KeyText(const v1::ClusterKey& key) {
  return Cat(kKeyPrefix, Base64(key.SerializeAsString()));
}

bool LooksLikeKey(std::string_view text) { return text.starts_with("kfskey"); }

absl::StatusOr<v1::ClusterKey> ParseKey(std::string_view text) {
  v1::ClusterKey key;
  if (!text.starts_with(kKeyPrefix) || !ParseBase64(text.substr(kKeyPrefix.size()), key) ||
      key.secret().size() != kSecretBytes) {
    return Unreadable(text, "cluster key");
  }
  return key;
}

std::string SignToken(const v1::ClusterKey& key, v1::Claims claims) {
  claims.set_volume(key.volume());
  claims.set_ca(key.ca());
  const std::string text = Cat(kTokenPrefix, Base64(claims.SerializeAsString()));
  return Cat(text, ".", Base64(HmacSha256(key.secret(), text)));
}

absl::StatusOr<v1::Claims> ReadClaims(std::string_view token) {
  const size_t dot = token.rfind('.');
  v1::Claims claims;
  if (!token.starts_with(kTokenPrefix) || dot < kTokenPrefix.size() ||
      token.size() > kMaxTokenBytes || !std::ranges::all_of(token, IsTokenCharacter) ||
      !ParseBase64(token.substr(kTokenPrefix.size(), dot - kTokenPrefix.size()), claims)) {
    return Unreadable(token, "token");
  }
  return claims;
}

absl::StatusOr<v1::Claims> VerifyToken(const v1::ClusterKey& key, std::string_view token) {
  KFS_ASSIGN_OR_RETURN(v1::Claims claims, ReadClaims(token));
  if (claims.volume() != key.volume()) return Error(EACCES, "the token is for another cluster");
  const size_t dot = token.rfind('.');
  if (!SecretsEqual(token.substr(dot + 1), Base64(HmacSha256(key.secret(), token.substr(0, dot)))))
    return Error(EACCES, "the token's signature is wrong");
  return claims;
}

std::string IdText(uint64_t id) { return absl::StrFormat("%016x", id); }

std::string WithoutSecrets(std::string_view text) {
  constexpr size_t kShortest = 24;
  std::string kept;
  while (!text.empty()) {
    const size_t length = AnyPrefixLength(text) == 0
                              ? 0
                              : std::ranges::find_if_not(text, IsTokenCharacter) - text.begin();
    kept += length >= kShortest ? "<secret>" : text.substr(0, 1);
    text.remove_prefix(length >= kShortest ? length : 1);
  }
  return kept;
}

}  // namespace kestrelfs::security
