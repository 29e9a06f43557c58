// What all commands that run a server share.
#ifndef KESTRELFS_TOOLS_EMBEDDED_SERVER_PROCESS_H_
#define KESTRELFS_TOOLS_EMBEDDED_SERVER_PROCESS_H_

#include <csignal>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/base/address.h"
#include "common/base/local_file.h"
#include "common/http/server.h"
#include "common/rpc/server_resources.h"

namespace kestrelfs::embedded {

// Gives a numeric address that others can be told. One beyond loopback needs `exposable`: TLS, or
// the user's word. Without `announced`, it may be a wildcard.
absl::StatusOr<Address> ResolveListen(std::string_view text, bool exposable, bool announced = true);

// What others are told of a server that listens at `bound`. `advertise` is empty, HOST or
// HOST:PORT.
absl::StatusOr<Address> Advertised(std::string_view advertise, const Address& bound);

// Where a process can reach a server of its own.
Address OwnWayTo(Address bound);

// Binds a port without listening on it, so that it can be announced before a server takes it. That
// also names the cause of a failure, which gRPC would not. The port is held until this object is
// destroyed.
class PortReservation {
 public:
  static absl::StatusOr<PortReservation> Make(Address address);

  const Address& address() const { return address_; }

 private:
  PortReservation(Address address, LocalFile socket)
      : address_(std::move(address)), socket_(std::move(socket)) {}

  Address address_;
  LocalFile socket_;
};

// Makes the folder if it is missing. The lock lasts while the file is open. EBUSY if another
// process has it.
absl::StatusOr<LocalFile> LockFolder(const std::string& folder);

// What a server's process has beside its roles: the signals, the shared resources and the metrics
// page. The main thread makes one and calls Run. The roles must not outlive it.
class ServerProcess {
 public:
  struct Options {
    int parent_pid = 0;  // If not 0, the process ends with that one.
    size_t memory_bytes = kDefaultServerMemory;
    std::string tls;      // The folder of the certificates, if any.
    std::string metrics;  // Where /metrics and /health are served, if anywhere.
    bool insecure = false;
    size_t max_clients = kDefaultMaxClients;
  };

  // Call it before any thread starts, so that only Run takes the signals. The port of
  // `own_address`, where the server will listen, is kept from the sockets that the process opens
  // until then.
  static absl::StatusOr<std::unique_ptr<ServerProcess>> Start(const Options& options,
                                                              std::string_view own_address);

  rpc::ServerResources& resources() { return resources_; }

  // Prints the ready line, and calls `tick` five times a second until that fails, a signal comes,
  // or the parent that was named has gone. It logs which, and lets the work in progress finish.
  absl::Status Run(const std::string& url, const std::function<absl::Status()>& tick);

  // Runs the same loop until `done`, with no ready line. False if the process is to stop.
  bool Await(const std::function<bool()>& done);

 private:
  ServerProcess(int parent_pid, std::optional<PortReservation> own_port);

  const int parent_pid_;
  const std::optional<PortReservation> own_port_;
  sigset_t signals_;
  rpc::ServerResources resources_;
  std::unique_ptr<http::Server> metrics_;
};

}  // namespace kestrelfs::embedded

#endif  // KESTRELFS_TOOLS_EMBEDDED_SERVER_PROCESS_H_
