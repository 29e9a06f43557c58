#include "rpc/socket.h"

#include <sys/socket.h>

#include <boost/asio/redirect_error.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <climits>
#include <vector>

#include "common/address.h"
#include "common/fork.h"
#include "common/status.h"
#include "common/strings.h"

namespace kestrelfs::rpc {

namespace {

void Consume(std::span<iovec>& parts, size_t count) {
  while (!parts.empty() && count >= parts.front().iov_len) {
    count -= parts.front().iov_len;
    parts = parts.subspan(1);
  }
  if (parts.empty()) return;
  parts.front().iov_base = static_cast<char*>(parts.front().iov_base) + count;
  parts.front().iov_len -= count;
}

msghdr MessageOf(std::span<iovec> parts) {
  return {.msg_iov = parts.data(), .msg_iovlen = std::min<size_t>(parts.size(), IOV_MAX)};
}

}  // namespace

Socket::Socket(Tcp::socket socket) : socket_(std::move(socket)) { Configure(); }

void Socket::Configure() {
  boost::system::error_code ignored;  // A broken socket shows at its first transfer.
  socket_.non_blocking(true, ignored);
  socket_.set_option(Tcp::no_delay(true), ignored);
  socket_.set_option(Tcp::socket::keep_alive(true), ignored);
}

Task<absl::Status> Socket::Connect(std::string address) {
  const absl::StatusOr<Address> parsed = Address::Parse(address);
  if (!parsed.ok()) co_return parsed.status();
  boost::system::error_code error;
  std::vector endpoints = {
      Tcp::endpoint(boost::asio::ip::make_address(parsed->host, error), parsed->port)};
  if (error) {
    // On a thread of Asio's, so that a slow name server holds up no deadline.
    Tcp::resolver resolver(socket_.get_executor());
    const std::string port = Cat(parsed->port);
    const auto found = co_await resolver.async_resolve(
        parsed->host, port, Tcp::resolver::numeric_service,
        boost::asio::redirect_error(boost::asio::use_awaitable, error));
    if (error) co_return Error(EHOSTUNREACH, error.message());
    endpoints.assign(found.begin(), found.end());
  }
  for (const Tcp::endpoint& endpoint : endpoints) {
    const int fd = OpenPrivateSocket(endpoint.protocol().family());
    if (fd < 0) {
      error.assign(errno, boost::system::system_category());
      continue;
    }
    socket_.assign(endpoint.protocol(), fd);
    Configure();
    co_await socket_.async_connect(endpoint,
                                   boost::asio::redirect_error(boost::asio::use_awaitable, error));
    if (!socket_.is_open()) co_return Error(ECONNABORTED);
    if (!error) co_return absl::OkStatus();
    Close();
  }
  co_return Error(error ? error.value() : EHOSTUNREACH);
}

Task<int> Socket::Wait(Tcp::socket::wait_type event) {
  boost::system::error_code error;
  co_await socket_.async_wait(event,
                              boost::asio::redirect_error(boost::asio::use_awaitable, error));
  co_return error ? ECONNABORTED : 0;
}

Task<int> Socket::Send(std::span<iovec> parts, bool more) {
  for (Consume(parts, 0); !parts.empty();) {
    const msghdr message = MessageOf(parts);
    const ssize_t count = sendmsg(fd(), &message, MSG_NOSIGNAL | (more ? MSG_MORE : 0));
    if (count >= 0) {
      Consume(parts, count);
      continue;
    }
    if (errno != EAGAIN && errno != EINTR) co_return errno;
    if (const int error = co_await Wait(Tcp::socket::wait_write); error != 0) co_return error;
  }
  co_return 0;
}

Task<int> Socket::Receive(std::span<iovec> parts) {
  for (Consume(parts, 0); !parts.empty();) {
    msghdr message = MessageOf(parts);
    const ssize_t count = recvmsg(fd(), &message, 0);
    if (count > 0) {
      Consume(parts, count);
      continue;
    }
    if (count == 0) co_return ECONNRESET;
    if (errno != EAGAIN && errno != EINTR) co_return errno;
    if (const int error = co_await Wait(Tcp::socket::wait_read); error != 0) co_return error;
  }
  co_return 0;
}

Task<int> Socket::Send(std::string_view bytes, bool more) {
  iovec part{const_cast<char*>(bytes.data()), bytes.size()};
  co_return co_await Send(std::span(&part, 1), more);
}

Task<int> Socket::Receive(std::span<char> buffer) {
  iovec part{buffer.data(), buffer.size()};
  co_return co_await Receive(std::span(&part, 1));
}

void Socket::Close() {
  if (!socket_.is_open()) return;
  ForgetPrivateSocket(fd());
  boost::system::error_code ignored;
  socket_.close(ignored);
}

}  // namespace kestrelfs::rpc
