#ifndef KESTRELFS_COMMON_RPC_SERVER_REQUEST_SIZE_H_
#define KESTRELFS_COMMON_RPC_SERVER_REQUEST_SIZE_H_

#include <string_view>

#include "absl/status/status.h"

namespace kestrelfs::rpc {

// Refuses a serialized Request that holds too many operations, or that would take too much memory
// once parsed, where an empty message takes fifty times its size.
absl::Status CheckRequestSize(std::string_view request);

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SERVER_REQUEST_SIZE_H_
