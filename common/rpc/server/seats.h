#ifndef KESTRELFS_COMMON_RPC_SERVER_SEATS_H_
#define KESTRELFS_COMMON_RPC_SERVER_SEATS_H_

#include <atomic>
#include <cerrno>
#include <cstddef>

#include "absl/status/statusor.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/server_resources.h"

namespace kestrelfs::rpc {

// Counts one server's streams. Clients cannot take those that are reserved for the other servers
// and for an admin's commands. The server owns it, and it outlives the streams. Thread-safe.
class Seats {
 public:
  explicit Seats(const ServerResources& resources) : resources_(resources) {}

  // Gives the count that it has raised, for the stream to lower at its end. EUSERS if it is full.
  absl::StatusOr<std::atomic<size_t>*> Take(bool reserved) {
    if (reserved && Raise(reserved_, kReservedStreams)) return &reserved_;
    if (resources_.short_of_descriptors()) {
      return Error(EUSERS, Cat("the server has its ", resources_.max_connections,
                               " connections; raise its limit on open files"));
    }
    if (Raise(clients_, resources_.max_clients)) return &clients_;
    return Error(EUSERS, Cat("the server has its ", resources_.max_clients,
                             " clients; raise its --max-clients"));
  }

 private:
  static bool Raise(std::atomic<size_t>& count, size_t limit) {
    if (++count <= limit) return true;
    --count;
    return false;
  }

  const ServerResources& resources_;
  std::atomic<size_t> clients_ = 0;
  std::atomic<size_t> reserved_ = 0;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SERVER_SEATS_H_
