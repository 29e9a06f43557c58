#ifndef KESTRELFS_RPC_SOCKET_H_
#define KESTRELFS_RPC_SOCKET_H_

#include <sys/uio.h>

#include <boost/asio/awaitable.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "absl/status/status.h"

namespace kestrelfs::rpc {

template <typename T>
using Task = boost::asio::awaitable<T>;

// A non-blocking TCP connection, used from one thread. Each transfer tries the system call first
// and waits only if that would block. Transfers return an errno, or 0.
class Socket {
 public:
  using Tcp = boost::asio::ip::tcp;

  explicit Socket(boost::asio::io_context& context) : socket_(context) {}
  // Takes over an accepted connection.
  explicit Socket(Tcp::socket socket);
  ~Socket() { Close(); }

  // Tries each address that the host has. A forked child does not inherit the connection.
  Task<absl::Status> Connect(std::string address);

  // These use up `parts`. With `more`, the kernel holds a partial packet back for what follows.
  Task<int> Send(std::span<iovec> parts, bool more = false);
  Task<int> Receive(std::span<iovec> parts);
  Task<int> Send(std::string_view bytes, bool more = false);
  Task<int> Receive(std::span<char> buffer);
  Task<int> Wait(Tcp::socket::wait_type event);

  // Transfers in progress end with an error.
  void Close();

  bool is_open() const { return socket_.is_open(); }
  int fd() { return socket_.native_handle(); }
  Tcp::socket& tcp() { return socket_; }

 private:
  void Configure();

  Tcp::socket socket_;
};

// Throws on what escapes a coroutine, which can only be a bug or an exhausted machine.
inline void Rethrow(const std::exception_ptr& error) {
  if (error) std::rethrow_exception(error);
}

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_RPC_SOCKET_H_
