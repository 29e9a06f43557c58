#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PEERS_CHANNEL_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PEERS_CHANNEL_H_

#include <memory>

#include "common/base/address.h"
#include "common/base/time.h"
#include "common/http/blocking_socket.h"
#include "google/protobuf/message_lite.h"

namespace kestrelfs::archive::live {

// A TLS connection between two writers, which carries whole messages. Calls block. Not thread-safe.
class Channel {
 public:
  // No step of it, or of a later call, waits for longer than `patience`.
  static absl::StatusOr<std::unique_ptr<Channel>> Dial(const Address& address,
                                                       const security::TlsContext& tls,
                                                       Duration patience);
  // For an accepted descriptor, which it does not close.
  Channel(int fd, const security::TlsContext& tls) : socket_(fd, &tls) {}
  ~Channel();

  absl::Status Send(const google::protobuf::MessageLite& message);
  // EMSGSIZE past `max_bytes`, and EPROTO for a malformed one.
  absl::Status Receive(google::protobuf::MessageLite& message, size_t max_bytes);

 private:
  Channel(int fd, const security::TlsContext& tls, const std::string& host)
      : own_fd_(fd), socket_(fd, &tls, host) {}

  absl::StatusOr<std::string> ReceiveExactly(size_t count);

  const int own_fd_ = -1;
  http::BlockingSocket socket_;
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PEERS_CHANNEL_H_
