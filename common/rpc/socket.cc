#include "common/rpc/socket.h"

#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <boost/asio/redirect_error.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <climits>

#include "common/base/address.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/rpc/dialer.h"
#include "common/threads/fork.h"

namespace kestrelfs::rpc {

namespace {

constexpr size_t kTlsRecordBytes = 16 * kKiB;
constexpr size_t kTlsBufferBytes = 128 * kKiB;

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
  // Linux would wait two hours, by when a firewall has long forgotten an idle connection.
  for (const auto& [option, value] :
       {std::pair(TCP_KEEPIDLE, 30), std::pair(TCP_KEEPINTVL, 5), std::pair(TCP_KEEPCNT, 6)})
    setsockopt(fd(), IPPROTO_TCP, option, &value, sizeof value);
}

Task<absl::Status> Socket::Connect(std::string address, const security::TlsContext* tls) {
  const absl::StatusOr<Address> parsed = Address::Parse(address);
  if (!parsed.ok()) co_return parsed.status();
  const auto dialer = dialer_ = std::make_shared<Dialer>(socket_.get_executor());
  absl::Status status = co_await dialer->Dial(parsed->host, parsed->port, socket_);
  dialer_ = nullptr;
  if (!status.ok()) co_return status;
  Configure();
  if (tls != nullptr) status = co_await StartTls(*tls, parsed->host);
  co_return status;
}

Task<absl::Status> Socket::StartTls(const security::TlsContext& context, std::string host) {
  tls_ = std::make_unique<security::TlsSession>(context, host);
  record_.clear();
  if (ciphertext_ == nullptr) ciphertext_ = std::make_unique_for_overwrite<char[]>(kTlsBufferBytes);
  for (;;) {
    const absl::StatusOr<bool> done = tls_->Handshake();
    int error = co_await FlushTls();
    if (!done.ok() || (*done && error == 0)) co_return done.status();
    if (error == 0) error = co_await FeedTls();
    if (error != 0) co_return Error(error, "the connection ended before TLS was set up");
  }
}

Task<int> Socket::FlushTls() {
  iovec part{tls_->output().data(), tls_->output().size()};
  const int error = co_await SendPlain(std::span(&part, 1), /*more=*/false);
  tls_->output().clear();
  co_return error;
}

Task<int> Socket::FeedTls() {
  for (;;) {
    const ssize_t count = recv(fd(), ciphertext_.get(), kTlsBufferBytes, 0);
    if (count > 0) tls_->Feed({ciphertext_.get(), static_cast<size_t>(count)});
    if (count >= 0) co_return count == 0 ? ECONNRESET : 0;
    if (errno != EAGAIN && errno != EINTR) co_return errno;
    if (const int error = co_await Wait(Tcp::socket::wait_read); error != 0) co_return error;
  }
}

Task<int> Socket::SendEncrypted(std::span<iovec> parts, bool more) {
  for (Consume(parts, 0); !parts.empty();) {
    std::string_view next(static_cast<const char*>(parts.front().iov_base),
                          std::min(parts.front().iov_len, kTlsRecordBytes - record_.size()));
    Consume(parts, next.size());
    if (next.size() < kTlsRecordBytes) next = record_.append(next);
    if (next.size() < kTlsRecordBytes) continue;
    if (!tls_->Encrypt(next).ok()) co_return EPROTO;
    record_.clear();
    if (tls_->output().size() < kTlsBufferBytes) continue;
    if (const int error = co_await FlushTls(); error != 0) co_return error;
  }
  if (more) co_return 0;
  if (!tls_->Encrypt(record_).ok()) co_return EPROTO;
  record_.clear();
  co_return co_await FlushTls();
}

Task<int> Socket::ReceiveEncrypted(std::span<iovec> parts) {
  for (Consume(parts, 0); !parts.empty();) {
    const absl::StatusOr<size_t> count =
        tls_->Decrypt({static_cast<char*>(parts.front().iov_base), parts.front().iov_len});
    if (!count.ok()) co_return ECONNRESET;
    Consume(parts, *count);
    if (*count > 0) continue;
    if (const int error = co_await FeedTls(); error != 0) co_return error;
  }
  co_return 0;
}

Task<int> Socket::Send(std::span<iovec> parts, bool more) {
  return tls_ == nullptr ? SendPlain(parts, more) : SendEncrypted(parts, more);
}

Task<int> Socket::Receive(std::span<iovec> parts) {
  return tls_ == nullptr ? ReceivePlain(parts) : ReceiveEncrypted(parts);
}

Task<int> Socket::Wait(Tcp::socket::wait_type event) {
  boost::system::error_code error;
  waiting_since_ = Now();
  co_await socket_.async_wait(event,
                              boost::asio::redirect_error(boost::asio::use_awaitable, error));
  waiting_since_.reset();
  co_return error ? ECONNABORTED : 0;
}

Task<int> Socket::SendPlain(std::span<iovec> parts, bool more) {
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

Task<int> Socket::ReceivePlain(std::span<iovec> parts) {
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

bool Socket::HasDrained() {
  const int before = queued_bytes_;
  return ioctl(fd(), SIOCOUTQ, &queued_bytes_) == 0 && queued_bytes_ < before;
}

bool Socket::IsLocal() const {
  boost::system::error_code error;
  const boost::asio::ip::address peer = socket_.remote_endpoint(error).address();
  return !error && (peer.is_loopback() || peer == socket_.local_endpoint(error).address());
}

void Socket::Close() {
  if (dialer_ != nullptr) dialer_->Abort();
  if (!socket_.is_open()) return;
  ForgetPrivateSocket(fd());
  boost::system::error_code ignored;
  socket_.close(ignored);
}

}  // namespace kestrelfs::rpc
