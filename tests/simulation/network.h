#ifndef KESTRELFS_TESTS_SIMULATION_NETWORK_H_
#define KESTRELFS_TESTS_SIMULATION_NETWORK_H_

#include <map>
#include <memory>
#include <string>

#include "common/rpc/server/network.h"
#include "tests/simulation/host.h"
#include "tests/simulation/links.h"

namespace kestrelfs::simulation {

class Listener;

// Who listens where, by host name. A World owns it.
using Listeners = std::map<std::string, std::shared_ptr<Listener>>;

// One host's side of the network. Messages are not encoded, and tokens are not checked. Failures
// come back as those of a real Channel do: RETRY if an operation has reached no server, and UNSURE
// if it may have.
class SimulatedNetwork final : public rpc::Network {
 public:
  SimulatedNetwork(Host& host, Links& links, Listeners& listeners)
      : host_(host), links_(links), listeners_(listeners) {}

  std::unique_ptr<rpc::Connector> NewConnector() override;
  // The address is the host's name, whatever `options` says.
  absl::StatusOr<std::unique_ptr<rpc::Server>> Listen(rpc::Server::Options options,
                                                      rpc::Service& service) override;

 private:
  Host& host_;
  Links& links_;
  Listeners& listeners_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_NETWORK_H_
