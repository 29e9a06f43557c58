#include "common/rpc/dialer.h"

#include <boost/asio/redirect_error.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <vector>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/fork.h"

namespace kestrelfs::rpc {

Task<absl::Status> Dialer::Dial(std::string host, uint16_t port, Tcp::socket& connected) {
  boost::system::error_code error;
  std::vector endpoints = {Tcp::endpoint(boost::asio::ip::make_address(host, error), port)};
  if (error) {
    // On a thread of Asio's, so that a slow name server holds up no deadline.
    Tcp::resolver resolver(wake_.get_executor());
    const std::string service = Cat(port);
    const auto found = co_await resolver.async_resolve(
        host, service, Tcp::resolver::numeric_service,
        boost::asio::redirect_error(boost::asio::use_awaitable, error));
    if (error) co_return Error(EHOSTUNREACH, error.message());
    endpoints.assign(found.begin(), found.end());
  }
  for (size_t next = 0;
       !aborted_ && winner_ == nullptr && (next < endpoints.size() || unanswered_ > 0);) {
    if (next < endpoints.size()) Attempt(endpoints[next++]);
    if (unanswered_ == 0) continue;
    wake_.expires_at(next < endpoints.size() ? Now() + kNextAddressDelay : Instant::max());
    co_await wake_.async_wait(boost::asio::redirect_error(boost::asio::use_awaitable, error));
  }
  const bool won = winner_ != nullptr && !aborted_;
  if (won) connected = std::move(*winner_);
  CloseAttempts();
  co_return won ? absl::OkStatus() : Error(aborted_ ? ECONNABORTED : error_);
}

void Dialer::Attempt(const Tcp::endpoint& endpoint) {
  const int fd = OpenPrivateSocket(endpoint.protocol().family());
  if (fd < 0) {
    error_ = errno;
    return;
  }
  Tcp::socket& socket = attempts_.emplace_back(wake_.get_executor(), endpoint.protocol(), fd);
  ++unanswered_;
  socket.async_connect(endpoint,
                       [self = shared_from_this(), &socket](boost::system::error_code error) {
                         --self->unanswered_;
                         if (error) self->error_ = error.value();
                         if (!error && self->winner_ == nullptr) self->winner_ = &socket;
                         self->wake_.cancel();
                       });
}

void Dialer::Abort() {
  aborted_ = true;
  CloseAttempts();
}

void Dialer::CloseAttempts() {
  for (Tcp::socket& socket : attempts_) {
    if (!socket.is_open()) continue;
    ForgetPrivateSocket(socket.native_handle());
    boost::system::error_code ignored;
    socket.close(ignored);
  }
}

}  // namespace kestrelfs::rpc
