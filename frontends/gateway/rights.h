// Foresees what the servers will say to a change, for calls that take bytes or answer long before
// they make it, or that never get to it. The servers still judge the change itself.
#ifndef KESTRELFS_FRONTENDS_GATEWAY_RIGHTS_H_
#define KESTRELFS_FRONTENDS_GATEWAY_RIGHTS_H_

#include "frontends/gateway/call.h"

namespace kestrelfs::gateway {

// NoSuchBucket, or AccessDenied unless the client's user may put or delete that key.
absl::Status CheckMayWrite(const Client& client, const std::string& bucket, std::string_view key);

// The same for the removal of the bucket.
absl::Status CheckMayRemoveBucket(const Client& client, const std::string& bucket);

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_RIGHTS_H_
