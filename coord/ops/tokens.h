#ifndef KESTRELFS_COORD_OPS_TOKENS_H_
#define KESTRELFS_COORD_OPS_TOKENS_H_

#include "common/rpc/blob_client.h"
#include "coord/state/mnode_client.h"

namespace kestrelfs::coord::ops {

// EBUSY means that it may be sent again.
absl::Status ManageTokens(State& state, const v1::TokenOp& op, Instant deadline,
                          v1::Result& result);

// Data nodes have no map, and so are told apart. Gives the first failure.
absl::Status TellStoresOfRevocations(rpc::BlobClient& client, const v1::ClusterMap& map,
                                     std::span<const uint32_t> stores);

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_TOKENS_H_
