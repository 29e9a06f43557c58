#ifndef KESTRELFS_COMMON_RPC_GRPC_STREAM_H_
#define KESTRELFS_COMMON_RPC_GRPC_STREAM_H_

#include <memory>

#include "common/rpc/asio_fwd.h"
#include "common/rpc/connector.h"

namespace kestrelfs::rpc {

// A stream over a GrpcCall, which it dials when it has something to send.
std::shared_ptr<Stream> NewGrpcStream(boost::asio::io_context& context, Target target,
                                      size_t max_ops);

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_GRPC_STREAM_H_
