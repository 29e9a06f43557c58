// For tests.
#ifndef KESTRELFS_COMMON_RPC_TEST_RESOURCES_H_
#define KESTRELFS_COMMON_RPC_TEST_RESOURCES_H_

#include "common/base/testing.h"
#include "common/rpc/server_resources.h"
#include "common/security/token.h"

namespace kestrelfs::rpc {

// Resources with a new key for volume 1, which let its tokens in at once.
struct TestResources : ServerResources {
  TestResources() {
    testing::Must(authority.Install(security::NewKey(1)));
    authority.Adopt({});
  }

  std::string TokenFor(uint32_t uid) const {
    v1::Claims claims;
    claims.set_id(uid + 1);
    claims.set_uid(uid);
    claims.set_gid(uid);
    return security::SignToken(authority.key(), claims);
  }
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_TEST_RESOURCES_H_
