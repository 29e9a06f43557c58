#ifndef KESTRELFS_COMMON_RPC_SERVER_NETWORK_H_
#define KESTRELFS_COMMON_RPC_SERVER_NETWORK_H_

#include <memory>

#include "absl/status/statusor.h"
#include "common/rpc/connector.h"
#include "common/rpc/server/server.h"

namespace kestrelfs::rpc {

// Both sides of the metadata protocol, as they are passed to a server. It outlives all that it
// makes. Thread-safe.
class Network {
 public:
  virtual ~Network() = default;

  virtual std::unique_ptr<Connector> NewConnector() = 0;
  // `service` must outlive the result.
  virtual absl::StatusOr<std::unique_ptr<Server>> Listen(Server::Options options,
                                                         Service& service) = 0;
};

// Real sockets: an EventLoop, and Server::Start.
Network& GrpcNetwork();

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SERVER_NETWORK_H_
