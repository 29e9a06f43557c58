#include "common/http/blocking_socket.h"

#include <sys/socket.h>

#include <array>

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::http {

namespace {

constexpr size_t kCipherStepBytes = 64 * kKiB;

absl::Status SocketError() { return Error(errno == EAGAIN ? ETIMEDOUT : errno); }

}  // namespace

BlockingSocket::BlockingSocket(int fd, const security::TlsContext* tls, const std::string& host)
    : fd_(fd) {
  if (tls == nullptr) return;
  tls_ = std::make_unique<security::TlsSession>(*tls, host);
  ciphertext_.resize(kCipherStepBytes);
}

absl::StatusOr<size_t> BlockingSocket::ReceivePlain(std::span<char> buffer) const {
  for (;;) {
    const ssize_t count = recv(fd_, buffer.data(), buffer.size(), 0);
    if (count > 0) return count;
    if (count == 0) return Error(ECONNRESET);
    if (errno != EINTR) return SocketError();
  }
}

absl::Status BlockingSocket::SendPlain(std::string_view first, std::string_view second) const {
  while (!first.empty() || !second.empty()) {
    std::array<iovec, 2> parts = {{{const_cast<char*>(first.data()), first.size()},
                                   {const_cast<char*>(second.data()), second.size()}}};
    const msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
    const ssize_t count = sendmsg(fd_, &message, MSG_NOSIGNAL);
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) return SocketError();
    const size_t of_first = std::min<size_t>(count, first.size());
    first.remove_prefix(of_first);
    second.remove_prefix(count - of_first);
  }
  return absl::OkStatus();
}

absl::Status BlockingSocket::FlushTls() {
  absl::Status status = SendPlain(tls_->output(), {});
  tls_->output().clear();
  return status;
}

absl::Status BlockingSocket::FeedTls() {
  KFS_ASSIGN_OR_RETURN(const size_t received, ReceivePlain(ciphertext_));
  tls_->Feed({ciphertext_.data(), received});
  return absl::OkStatus();
}

absl::Status BlockingSocket::Handshake() {
  while (!handshake_done_) {
    const absl::StatusOr<bool> done = tls_->Handshake();
    KFS_RETURN_IF_ERROR(FlushTls());
    KFS_ASSIGN_OR_RETURN(handshake_done_, done);
    if (!handshake_done_) KFS_RETURN_IF_ERROR(FeedTls());
  }
  return absl::OkStatus();
}

absl::StatusOr<size_t> BlockingSocket::Receive(std::span<char> buffer) {
  if (tls_ == nullptr) return ReceivePlain(buffer);
  KFS_RETURN_IF_ERROR(Handshake());
  for (;;) {
    KFS_ASSIGN_OR_RETURN(const size_t count, tls_->Decrypt(buffer));
    if (count > 0) return count;
    KFS_RETURN_IF_ERROR(FeedTls());
  }
}

absl::Status BlockingSocket::Send(std::string_view first, std::string_view second) {
  if (tls_ == nullptr) return SendPlain(first, second);
  KFS_RETURN_IF_ERROR(tls_->Encrypt(first));
  do {
    KFS_RETURN_IF_ERROR(tls_->Encrypt(second.substr(0, kCipherStepBytes)));
    KFS_RETURN_IF_ERROR(FlushTls());
    second.remove_prefix(std::min(second.size(), kCipherStepBytes));
  } while (!second.empty());
  return absl::OkStatus();
}

}  // namespace kestrelfs::http
