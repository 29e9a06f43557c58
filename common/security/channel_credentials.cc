#include "common/security/channel_credentials.h"

#include <utility>

#include "common/base/status.h"
#include "common/security/token.h"

namespace kestrelfs::security {

absl::StatusOr<ChannelCredentialsPtr> ChannelCredentials::From(const std::string& secret,
                                                               std::string_view ca, bool reserved,
                                                               std::string job) {
  const auto credentials = std::make_shared<ChannelCredentials>();
  credentials->token = secret;
  credentials->reserved = reserved;
  credentials->job = std::move(job);
  if (LooksLikeKey(secret)) {  // The key itself never travels.
    KFS_ASSIGN_OR_RETURN(const v1::ClusterKey key, ParseKey(secret));
    v1::Claims own;
    own.set_admin(true);
    credentials->token = SignToken(key, own);
  }
  KFS_ASSIGN_OR_RETURN(credentials->claims, ReadClaims(credentials->token));
  const std::string_view trusted = ca.empty() ? credentials->claims.ca() : ca;
  if (trusted.empty()) return credentials;
  absl::StatusOr<TlsContext::Ptr> tls = TlsContext::ForClient(trusted);
  if (!tls.ok())
    return ca.empty() ? Error(EACCES, "the token is malformed")
                      : Annotate(tls.status(), "the TLS authority's file");
  credentials->tls = *std::move(tls);
  return credentials;
}

}  // namespace kestrelfs::security
