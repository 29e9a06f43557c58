#include "coord/ops/tokens.h"

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/security/token.h"
#include "coord/placement/store_watcher.h"

namespace kestrelfs::coord::ops {

namespace {

absl::Status CreateToken(const security::Authority& authority, Scheduler& scheduler,
                         v1::Claims claims, v1::Result& result) {
  if (claims.uid() == UINT32_MAX || claims.gid() == UINT32_MAX)
    return Error(EINVAL, "4294967295 is no user or group");
  if (claims.groups_size() > kMaxTokenGroups)
    return Error(EINVAL, Cat("a token holds ", kMaxTokenGroups, " groups at most"));
  claims.set_id(scheduler.RandomId());
  claims.set_issued_ns(scheduler.WallNanos());
  claims.clear_server();
  result.set_token(security::SignToken(authority.key(), claims));
  return result.token().size() <= kMaxTokenBytes ? absl::OkStatus()
                                                 : Error(E2BIG, "the token would be too long");
}

absl::Status AddRevocations(const v1::Revocations& added, int64_t now_ns, v1::Revocations& all) {
  auto& tokens = *all.mutable_tokens();
  // A day's margin, for a server whose clock is behind.
  const int64_t long_ago = now_ns - Duration(std::chrono::hours(24)).count();
  tokens.erase(std::remove_if(tokens.begin(), tokens.end(),
                              [&](const auto& token) {
                                return token.expires_ns() != 0 && token.expires_ns() < long_ago;
                              }),
               tokens.end());
  for (const v1::Revocations::Token& token : added.tokens()) {
    if (token.id() == 0)
      return Error(EINVAL, "that is made from the cluster's key, and ends only with a new key");
    if (std::ranges::count(tokens, token.id(), &v1::Revocations::Token::id) == 0)
      *tokens.Add() = token;
  }
  for (const v1::Revocations::User& user : added.users()) {
    const auto found =
        std::ranges::find(*all.mutable_users(), user.uid(), &v1::Revocations::User::uid);
    v1::Revocations::User& entry = found == all.mutable_users()->end() ? *all.add_users() : *found;
    entry.set_uid(user.uid());
    entry.set_issued_before_ns(std::max(entry.issued_before_ns(), now_ns));
  }
  all.set_version(all.version() + 1);
  if (all.tokens_size() + all.users_size() <= kMaxRevocations) return absl::OkStatus();
  return Error(ENOSPC, Cat("the cluster remembers ", kMaxRevocations,
                           " revocations at most; give it a new key"));
}

}  // namespace

absl::Status ManageTokens(MapStore& maps, MNodeClient& mnodes, const security::Authority& authority,
                          Scheduler& scheduler, const v1::TokenOp& op, Instant deadline,
                          v1::Result& result) {
  if (op.has_create()) return CreateToken(authority, scheduler, op.create(), result);
  KFS_RETURN_IF_ERROR(maps.Update([&](v1::ClusterMap& map) {
    return AddRevocations(op.revoke(), scheduler.WallNanos(), *map.mutable_revoked());
  }));
  absl::Status status =
      mnodes
          .Broadcast(maps.PushMapOp(),
                     std::min(deadline, scheduler.Now() + std::chrono::seconds(5)))
          .status();
  const rpc::ViewPtr view = maps.view();
  std::vector<uint32_t> stores;
  for (const v1::ClusterMap::Store& store : view->map().stores()) {
    if (store.state() == v1::ClusterMap::Store::UP) stores.push_back(store.id());
  }
  rpc::BlobClient client(authority.credentials());
  status.Update(TellStoresOfRevocations(client, view->map(), stores));
  if (status.ok()) return status;
  return Error(EHOSTUNREACH,
               Cat("it is revoked, but a server will hear of that only when it is back in reach: ",
                   status.message()));
}

}  // namespace kestrelfs::coord::ops
