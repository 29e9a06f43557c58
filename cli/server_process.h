// What all commands that run a server share.
#ifndef KESTRELFS_CLI_SERVER_PROCESS_H_
#define KESTRELFS_CLI_SERVER_PROCESS_H_

#include <csignal>
#include <functional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/address.h"
#include "common/local_file.h"

namespace kestrelfs::cli {

// Gives a numeric address that others can be told. One beyond loopback needs `insecure`.
absl::StatusOr<Address> ResolveListen(std::string_view text, bool insecure);

// Binds a port without listening on it, so that it can be announced before a server takes it. That
// also names the cause of a failure, which gRPC would not.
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

// Makes the folder if it is missing. EBUSY if another process has it.
absl::StatusOr<LocalFile> LockFolder(const std::string& folder);

// Make one before any thread starts, so that only Run takes the signals.
class ServerLoop {
 public:
  ServerLoop();

  // Prints the ready line, and calls `tick` five times a second until that fails, a signal comes,
  // or `parent_pid`, if not 0, is no longer the parent.
  absl::Status Run(const std::string& address, int parent_pid,
                   const std::function<absl::Status()>& tick);

 private:
  sigset_t signals_;
};

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_CLI_SERVER_PROCESS_H_
