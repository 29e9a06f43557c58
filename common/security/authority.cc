#include "common/security/authority.h"

#include <endian.h>
#include <sodium.h>

#include <array>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/security/digest.h"
#include "common/security/token.h"

namespace kestrelfs::security {

namespace {

uint64_t SipHash(std::string_view key, std::string_view message) {
  uint64_t tag = 0;
  crypto_shorthash(reinterpret_cast<unsigned char*>(&tag),
                   reinterpret_cast<const unsigned char*>(message.data()), message.size(),
                   reinterpret_cast<const unsigned char*>(key.data()));
  return le64toh(tag);
}

}  // namespace

absl::Status Authority::UseTls(TlsFiles files) {
  KFS_ASSIGN_OR_RETURN(tls_, TlsContext::ForServer(files));
  tls_files_ = std::move(files);
  return absl::OkStatus();
}

absl::Status Authority::Install(v1::ClusterKey key) {
  const MutexLock lock(mutex_);
  if (installed_) return absl::OkStatus();
  key.set_ca(tls_files_ ? tls_files_->CaAsDer() : "");
  v1::Claims own;
  own.set_admin(true);
  own.set_server(true);
  KFS_ASSIGN_OR_RETURN(credentials_, ChannelCredentials::From(SignToken(key, own),
                                                              tls_files_ ? tls_files_->ca : ""));
  grant_key_ = HmacSha256(key.secret(), "grants");
  key_ = std::move(key);
  installed_ = true;
  return absl::OkStatus();
}

void Authority::SetExcuse(std::string excuse) {
  const MutexLock lock(mutex_);
  excuse_ = std::move(excuse);
}

absl::StatusOr<v1::Claims> Authority::Admit(std::string_view token) const {
  if (!installed_) {
    const MutexLock lock(mutex_);
    return Error(kCannotJudge, Cat("the server is not ready: ", excuse_));
  }
  if (token.empty()) return Error(EACCES, "the cluster needs a token");
  KFS_ASSIGN_OR_RETURN(v1::Claims claims, VerifyToken(key_, token));
  if (absl::Status status = Check(claims); ErrorNumber(status) == EACCES) return status;
  claims.clear_ca();
  return claims;
}

absl::Status Authority::Check(const v1::Claims& claims) const {
  if (claims.expires_ns() != 0 && WallNanos() >= claims.expires_ns())
    return Error(EACCES, "the token has expired");
  if (claims.id() == 0) return absl::OkStatus();
  if (revocations_seen_ == 0)
    return Error(kCannotJudge, "the server has not yet heard from the coordinator");
  const MutexLock lock(mutex_);
  const auto user = revoked_before_ns_.find(claims.uid());
  if (revoked_.contains(claims.id()) ||
      (user != revoked_before_ns_.end() && claims.issued_ns() < user->second))
    return Error(EACCES, "the token has been revoked");
  return absl::OkStatus();
}

void Authority::Adopt(const v1::Revocations& revocations) {
  const MutexLock lock(mutex_);
  if (revocations.version() < revocations_seen_) return;
  revoked_.clear();
  revoked_before_ns_.clear();
  for (const v1::Revocations::Token& token : revocations.tokens()) revoked_.insert(token.id());
  for (const v1::Revocations::User& user : revocations.users())
    revoked_before_ns_[user.uid()] = user.issued_before_ns();
  revocations_seen_ = revocations.version() + 1;
}

// SipHash costs a read of one small file a fraction of a percent, where HMAC would cost a tenth.
uint64_t Authority::Sign(uint8_t purpose, uint32_t uid, uint64_t first, uint64_t second) const {
  const std::array<uint64_t, 3> message = {htole64(uint64_t{purpose} << 32 | uid), htole64(first),
                                           htole64(second)};
  return SipHash(grant_key_, {reinterpret_cast<const char*>(message.data()), sizeof message});
}

uint64_t Authority::KeyedHash(std::string_view text) const {
  return SipHash(std::string_view(grant_key_).substr(crypto_shorthash_KEYBYTES), text);
}

}  // namespace kestrelfs::security
