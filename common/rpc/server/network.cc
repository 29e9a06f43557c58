#include "common/rpc/server/network.h"

#include "common/rpc/event_loop.h"

namespace kestrelfs::rpc {

Network& GrpcNetwork() {
  class Sockets final : public Network {
    std::unique_ptr<Connector> NewConnector() override { return std::make_unique<EventLoop>(); }
    absl::StatusOr<std::unique_ptr<Server>> Listen(Server::Options options,
                                                   Service& service) override {
      return Server::Start(std::move(options), service);
    }
  };
  static Network* const kSockets = new Sockets;
  return *kSockets;
}

}  // namespace kestrelfs::rpc
