#ifndef KESTRELFS_COMMON_SECURITY_TLS_H_
#define KESTRELFS_COMMON_SECURITY_TLS_H_

#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/security/certificates.h"

// NOLINTBEGIN(readability-identifier-naming)
struct ssl_ctx_st;
struct ssl_st;
// NOLINTEND(readability-identifier-naming)

namespace kestrelfs::security {

// The certificates and settings that one end's connections share. Thread-safe.
class TlsContext {
 public:
  using Ptr = std::shared_ptr<const TlsContext>;

  // Trusts the authorities in `ca`, as PEM or DER. With none it trusts any server, and so must
  // carry nothing secret.
  static absl::StatusOr<Ptr> ForClient(std::string_view ca);
  static absl::StatusOr<Ptr> ForServer(const TlsFiles& files);

  TlsContext(const TlsContext&) = delete;
  TlsContext& operator=(const TlsContext&) = delete;
  ~TlsContext();

 private:
  friend class TlsSession;
  explicit TlsContext(bool server);

  ssl_ctx_st* context_;
};

// One connection's cipher. It has no socket: the connection that owns it moves the bytes in and
// out, so no call waits for the network. Not thread-safe.
class TlsSession {
 public:
  // A client names the host that the certificate must be for, and a server none.
  TlsSession(const TlsContext& context, const std::string& host);
  TlsSession(const TlsSession&) = delete;
  TlsSession& operator=(const TlsSession&) = delete;
  ~TlsSession();

  // What has come from the peer. It is borrowed until a call below has asked for more.
  void Feed(std::string_view ciphertext) { input_ = ciphertext; }
  bool HasInput() const;

  // What is to go to the peer, after any call below. The user empties it.
  std::string& output() { return output_; }

  // False if it needs more input. EACCES if the server's certificate is not to be trusted.
  absl::StatusOr<bool> Handshake();

  // 0 if it needs more input.
  absl::StatusOr<size_t> Decrypt(std::span<char> plaintext);
  absl::Status Encrypt(std::string_view plaintext);

 private:
  friend struct TlsBio;

  ssl_st* ssl_;
  std::string_view input_;
  std::string output_;
};

}  // namespace kestrelfs::security

#endif  // KESTRELFS_COMMON_SECURITY_TLS_H_
