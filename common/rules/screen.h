// What a token lets its holder do.
//
// clang-format off
// Invariants:
//  - An operation is screened by the first server that it reaches, and only there.
//  - After that, its credentials are true.
//  - After that too, unless it has check_access, its handle has the rights that it needs.
//  - A user learns a grant or a ticket only from an operation that has checked the permission.
// clang-format on
#ifndef KESTRELFS_COMMON_RULES_SCREEN_H_
#define KESTRELFS_COMMON_RULES_SCREEN_H_

#include "absl/status/status.h"
#include "common/security/authority.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::rules {

inline bool NeedsScreening(const v1::Claims& claims) {
  return !claims.admin() || claims.read_only();
}

// Refuses the operation, or makes it safe to run.
absl::Status Screen(const security::Authority& authority, const v1::Claims& claims, v1::Op& op);

// For the result of a restricted operation: adds what lets its caller use the inodes and blobs in
// it, and takes out what the caller may not see.
void AddGrants(const security::Authority& authority, const v1::Op& op, v1::Result& result);

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_SCREEN_H_
