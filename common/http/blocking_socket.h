#ifndef KESTRELFS_COMMON_HTTP_BLOCKING_SOCKET_H_
#define KESTRELFS_COMMON_HTTP_BLOCKING_SOCKET_H_

#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/security/tls.h"

namespace kestrelfs::http {

// A connection, perhaps with TLS. Only the connection's thread uses it. It does not own
// the descriptor.
class BlockingSocket {
 public:
  // A client names the host that the certificate must be for.
  BlockingSocket(int fd, const security::TlsContext* tls, const std::string& host = "");

  // With TLS, for the end that speaks first. Receive does it by itself.
  absl::Status Handshake();

  // At least one byte, or an error.
  absl::StatusOr<size_t> Receive(std::span<char> buffer);
  absl::Status Send(std::string_view first, std::string_view second = {});

 private:
  absl::StatusOr<size_t> ReceivePlain(std::span<char> buffer) const;
  absl::Status SendPlain(std::string_view first, std::string_view second) const;
  absl::Status FlushTls();
  absl::Status FeedTls();

  const int fd_;
  std::unique_ptr<security::TlsSession> tls_;
  std::string ciphertext_;
  bool handshake_done_ = false;
};

}  // namespace kestrelfs::http

#endif  // KESTRELFS_COMMON_HTTP_BLOCKING_SOCKET_H_
