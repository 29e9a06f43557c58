#include "common/security/channel_credentials.h"

#include "common/base/status.h"
#include "common/security/token.h"

namespace kestrelfs::security {

absl::StatusOr<PassportPtr> Passport::From(const std::string& secret, std::string_view ca) {
  const auto passport = std::make_shared<Passport>();
  passport->token = secret;
  if (LooksLikeKey(secret)) {  // The key itself never travels.
    KFS_ASSIGN_OR_RETURN(const v1::ClusterKey key, ParseKey(secret));
    v1::Claims own;
    own.set_admin(true);
    passport->token = SignToken(key, own);
  }
  KFS_ASSIGN_OR_RETURN(passport->claims, ReadClaims(passport->token));
  const std::string_view trusted = ca.empty() ? passport->claims.ca() : ca;
  if (trusted.empty()) return passport;
  absl::StatusOr<TlsContext::Ptr> tls = TlsContext::ForClient(trusted);
  if (!tls.ok())
    return ca.empty() ? Error(EACCES, "the token is malformed")
                      : Annotate(tls.status(), "the TLS authority's file");
  passport->tls = *std::move(tls);
  return passport;
}

}  // namespace kestrelfs::security
