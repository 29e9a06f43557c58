#ifndef KESTRELFS_COMMON_RPC_SOCKET_H_
#define KESTRELFS_COMMON_RPC_SOCKET_H_

#include <sys/uio.h>

#include <boost/asio/awaitable.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "absl/status/status.h"
#include "common/base/time.h"
#include "common/security/tls.h"

namespace kestrelfs::rpc {

template <typename T>
using Task = boost::asio::awaitable<T>;

class Dialer;

// A non-blocking TCP connection. Its owner uses it on the thread that runs its context, and keeps
// it until its transfers have ended. Each transfer tries the system call first, and waits only if
// that would block. Transfers return an errno, or 0.
class Socket {
 public:
  using Tcp = boost::asio::ip::tcp;

  explicit Socket(boost::asio::io_context& context) : socket_(context) {}
  // Takes over an accepted connection.
  explicit Socket(Tcp::socket socket);
  ~Socket() { Close(); }

  // Takes the first of the host's addresses that answers. A forked child does not inherit the
  // connection.
  Task<absl::Status> Connect(std::string address, const security::TlsContext* tls);

  // Shakes hands; see security::TlsSession for `host`. Send and Receive then use TLS.
  Task<absl::Status> StartTls(const security::TlsContext& context, std::string host);
  // Null without TLS.
  security::TlsSession* tls() { return tls_.get(); }

  // These use up `parts`. With `more`, the end may be held back until a send without it.
  Task<int> Send(std::span<iovec> parts, bool more = false);
  Task<int> Receive(std::span<iovec> parts);
  Task<int> Send(std::string_view bytes, bool more = false);
  Task<int> Receive(std::span<char> buffer);
  Task<int> Wait(Tcp::socket::wait_type event);
  // How long the Wait in progress has lasted, if there is one.
  Duration waited() const { return waiting_since_ ? Now() - *waiting_since_ : Duration::zero(); }

  // Whether the peer has taken some of the queued bytes since the last call, as far as that shows.
  bool HasDrained();

  // Whether the peer's address is this machine's.
  bool IsLocal() const;

  // Transfers in progress end with an error.
  void Close();

  bool is_open() const { return socket_.is_open(); }
  int fd() { return socket_.native_handle(); }
  Tcp::socket& tcp() { return socket_; }

 private:
  void Configure();
  Task<int> SendPlain(std::span<iovec> parts, bool more);
  Task<int> ReceivePlain(std::span<iovec> parts);
  Task<int> SendEncrypted(std::span<iovec> parts, bool more);
  Task<int> ReceiveEncrypted(std::span<iovec> parts);
  Task<int> FlushTls();
  Task<int> FeedTls();

  Tcp::socket socket_;
  std::shared_ptr<Dialer> dialer_;  // While Connect waits for it.
  std::optional<Instant> waiting_since_;
  int queued_bytes_ = 0;
  std::unique_ptr<security::TlsSession> tls_;
  std::string record_;  // Plain text that waits for more, to fill a TLS record.
  std::unique_ptr<char[]> ciphertext_;
};

// Throws on what escapes a coroutine, which can only be a bug or an exhausted machine.
inline void Rethrow(const std::exception_ptr& error) {
  if (error) std::rethrow_exception(error);
}

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SOCKET_H_
