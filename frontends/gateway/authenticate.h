#ifndef KESTRELFS_FRONTENDS_GATEWAY_AUTHENTICATE_H_
#define KESTRELFS_FRONTENDS_GATEWAY_AUTHENTICATE_H_

#include "frontends/gateway/call.h"

namespace kestrelfs::gateway {

// Checks Signature Version 4, in the Authorization header or in a presigned URL. It takes any
// region. The body is checked as it is read; see Body.
absl::StatusOr<SignedRequest> Authenticate(const http::Request& request, const Target& target,
                                           const KeyRing& keys, int64_t now_seconds);

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_AUTHENTICATE_H_
