#include "frontends/archive/writable/peers/channel.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/codec.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::archive::live {

absl::StatusOr<std::unique_ptr<Channel>> Channel::Dial(const Address& address,
                                                       const security::TlsContext& tls,
                                                       Duration patience) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error =
          getaddrinfo(address.host.c_str(), Cat(address.port).c_str(), &hints, &found))
    return Error(EHOSTUNREACH, gai_strerror(error));
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> info(found, freeaddrinfo);
  const int fd = socket(info->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return SystemError("cannot make a socket");
  // Each writer has an authority of its own, which has signed one certificate, for this name.
  std::unique_ptr<Channel> channel(new Channel(fd, tls, "localhost"));
  const int on = 1;
  const timespec exact = ToTimespec(patience);
  const timeval limit{exact.tv_sec, exact.tv_nsec / 1000};
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  // The kernel would go on sending a call that has been given up, and it could land after the next.
  const linger abort{.l_onoff = 1, .l_linger = 0};
  setsockopt(fd, SOL_SOCKET, SO_LINGER, &abort, sizeof abort);
  for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO})
    setsockopt(fd, SOL_SOCKET, option, &limit, sizeof limit);
  if (connect(fd, info->ai_addr, info->ai_addrlen) != 0)
    return Error(errno == EINPROGRESS ? ETIMEDOUT : errno);
  KFS_RETURN_IF_ERROR(channel->socket_.Handshake());
  return channel;
}

Channel::~Channel() {
  if (own_fd_ >= 0) close(own_fd_);
}

absl::Status Channel::Send(const google::protobuf::MessageLite& message) {
  std::string frame;
  AppendU32(frame, message.ByteSizeLong());
  message.AppendToString(&frame);
  return socket_.Send({}, frame);
}

absl::StatusOr<std::string> Channel::ReceiveExactly(size_t count) {
  std::string bytes(count, '\0');
  for (std::span<char> rest = bytes; !rest.empty();) {
    KFS_ASSIGN_OR_RETURN(const size_t received, socket_.Receive(rest));
    rest = rest.subspan(received);
  }
  return bytes;
}

absl::Status Channel::Receive(google::protobuf::MessageLite& message, size_t max_bytes) {
  KFS_ASSIGN_OR_RETURN(const std::string head, ReceiveExactly(sizeof(uint32_t)));
  const uint32_t size = Decoder(head).U32();
  if (size > max_bytes) return Error(EMSGSIZE);
  KFS_ASSIGN_OR_RETURN(const std::string body, ReceiveExactly(size));
  return message.ParseFromString(body) ? absl::OkStatus() : Error(EPROTO);
}

}  // namespace kestrelfs::archive::live
