#ifndef KESTRELFS_COORD_OPS_TOKENS_H_
#define KESTRELFS_COORD_OPS_TOKENS_H_

#include "coord/state/map_store.h"
#include "coord/state/mnode_client.h"

namespace kestrelfs::coord::ops {

// EBUSY means that it may be sent again.
absl::Status ManageTokens(MapStore& maps, MNodeClient& mnodes, const security::Authority& authority,
                          Scheduler& scheduler, const v1::TokenOp& op, Instant deadline,
                          v1::Result& result);

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_TOKENS_H_
