#include "common/base/status.h"
#include "common/security/token.h"
#include "kestrelfs/admin.h"
#include "tools/admin/snapshot.h"

namespace kestrelfs {

namespace {

absl::Status SendRevocations(const libfs::Context& context, const v1::Revocations& revocations) {
  v1::Op op;
  *op.mutable_token()->mutable_revoke() = revocations;
  return libfs::AskCoordinator(context, op).status();
}

}  // namespace

absl::StatusOr<TokenInfo> DescribeToken(std::string_view token) {
  KFS_ASSIGN_OR_RETURN(const v1::Claims claims, security::ReadClaims(token));
  return TokenInfo{
      .id = claims.id(),
      .volume = claims.volume(),
      .user = {claims.uid(), claims.gid(), {claims.groups().begin(), claims.groups().end()}},
      .admin = claims.admin(),
      .read_only = claims.read_only(),
      .tls = !claims.ca().empty(),
      .issued_ns = claims.issued_ns(),
      .expires_ns = claims.expires_ns() == 0 ? std::nullopt : std::optional(claims.expires_ns()),
      .calls_per_second = claims.calls_per_second(),
      .bytes_per_second = claims.bytes_per_second()};
}

absl::StatusOr<std::string> Admin::CreateToken(const TokenOptions& options) const {
  constexpr std::chrono::hours kLongest{100 * 365 * 24};
  if (options.lifetime && (*options.lifetime <= Duration::zero() || *options.lifetime > kLongest))
    return Error(EINVAL, "a token's lifetime must be above 0 and at most 100 years");
  v1::Op op;
  v1::Claims& claims = *op.mutable_token()->mutable_create();
  claims.set_uid(options.user.uid);
  claims.set_gid(options.user.gid);
  claims.mutable_groups()->Assign(options.user.groups.begin(), options.user.groups.end());
  claims.set_admin(options.admin);
  claims.set_read_only(options.read_only);
  claims.set_calls_per_second(options.calls_per_second);
  claims.set_bytes_per_second(options.bytes_per_second);
  if (options.lifetime) claims.set_expires_ns(WallNanos() + options.lifetime->count());
  KFS_ASSIGN_OR_RETURN(const rpc::ResultPtr result, libfs::AskCoordinator(*context_, op));
  return result->token();
}

absl::Status Admin::RevokeToken(uint64_t id, std::optional<int64_t> expires_ns) const {
  v1::Revocations revocations;
  revocations.add_tokens()->set_id(id);
  revocations.mutable_tokens(0)->set_expires_ns(expires_ns.value_or(0));
  return SendRevocations(*context_, revocations);
}

absl::Status Admin::RevokeTokensOf(uint32_t uid) const {
  v1::Revocations revocations;
  revocations.add_users()->set_uid(uid);
  return SendRevocations(*context_, revocations);
}

}  // namespace kestrelfs
