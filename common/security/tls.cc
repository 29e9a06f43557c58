#include "common/security/tls.h"

#include "common/security/openssl.h"
#include "common/threads/fork.h"

namespace kestrelfs::security {

// Everything but the ciphers themselves takes locks that all threads share, and so keeps forks out.

// Connects OpenSSL to a session's buffers.
struct TlsBio {
  static TlsSession& SessionOf(BIO* bio) { return *static_cast<TlsSession*>(BIO_get_data(bio)); }

  static int Read(BIO* bio, char* data, int room) {
    std::string_view& input = SessionOf(bio).input_;
    BIO_clear_retry_flags(bio);
    if (input.empty()) {
      BIO_set_retry_read(bio);
      return -1;
    }
    const size_t count = input.copy(data, room);
    input.remove_prefix(count);
    return static_cast<int>(count);
  }

  static int Write(BIO* bio, const char* data, int size) {
    SessionOf(bio).output_.append(data, size);
    return size;
  }

  static BIO* New(TlsSession& session) {
    static const BIO_METHOD* const kMethod = [] {
      BIO_METHOD* const method =
          BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "kestrelfs");
      BIO_meth_set_read(method, Read);
      BIO_meth_set_write(method, Write);
      BIO_meth_set_ctrl(method, [](BIO*, int command, long, void*) {
        return command == BIO_CTRL_FLUSH ? 1L : 0L;
      });
      return method;
    }();
    BIO* const bio = BIO_new(kMethod);
    Require(bio != nullptr, "out of memory");
    BIO_set_data(bio, &session);
    BIO_set_init(bio, 1);
    return bio;
  }
};

TlsContext::TlsContext(bool server)
    : context_(SSL_CTX_new(server ? TLS_server_method() : TLS_client_method())) {
  Require(context_ != nullptr, "out of memory");
  SSL_CTX_set_min_proto_version(context_, TLS1_2_VERSION);
  SSL_CTX_set_ciphersuites(
      context_, "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256");
  SSL_CTX_set_options(context_, SSL_OP_NO_RENEGOTIATION);
  SSL_CTX_set_session_cache_mode(context_, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_num_tickets(context_, 0);
}

TlsContext::~TlsContext() {
  const NoForkScope scope;
  SSL_CTX_free(context_);
}

absl::StatusOr<TlsContext::Ptr> TlsContext::ForClient(std::string_view ca) {
  Ptr made;
  const NoForkScope scope;
  made.reset(new TlsContext(/*server=*/false));
  // gRPC insists on it.
  SSL_CTX_set_alpn_protos(made->context_, reinterpret_cast<const unsigned char*>("\x02h2"), 3);
  if (ca.empty()) return made;
  const std::vector<Owned<X509>> authorities = ReadCertificates(ca);
  if (authorities.empty()) return Error(EINVAL, "it holds no certificate");
  for (const Owned<X509>& authority : authorities)
    X509_STORE_add_cert(SSL_CTX_get_cert_store(made->context_), authority.get());
  X509_STORE_set_flags(SSL_CTX_get_cert_store(made->context_), X509_V_FLAG_PARTIAL_CHAIN);
  SSL_CTX_set_verify(made->context_, SSL_VERIFY_PEER, nullptr);
  return made;
}

absl::StatusOr<TlsContext::Ptr> TlsContext::ForServer(const TlsFiles& files) {
  Ptr made(new TlsContext(/*server=*/true));
  const std::vector<Owned<X509>> chain = ReadCertificates(files.certificate);
  bool ok = !chain.empty() && SSL_CTX_use_certificate(made->context_, chain.front().get()) == 1 &&
            SSL_CTX_use_PrivateKey(made->context_, ReadPrivateKey(files.private_key).get()) == 1;
  for (size_t i = 1; ok && i < chain.size(); ++i)
    ok = SSL_CTX_add1_chain_cert(made->context_, chain[i].get()) == 1;
  if (!ok) return OpenSslError(EINVAL, "cannot use the server's certificate");
  return made;
}

TlsSession::TlsSession(const TlsContext& context, const std::string& host) {
  const NoForkScope scope;
  ssl_ = SSL_new(context.context_);
  Require(ssl_ != nullptr, "out of memory");
  BIO* const bio = TlsBio::New(*this);
  SSL_set_bio(ssl_, bio, bio);
  if (host.empty()) {
    SSL_set_accept_state(ssl_);
    return;
  }
  SSL_set_connect_state(ssl_);
  if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl_), host.c_str()) != 1)
    SSL_set1_host(ssl_, host.c_str());
}

TlsSession::~TlsSession() {
  const NoForkScope scope;
  SSL_free(ssl_);
}

bool TlsSession::HasInput() const { return !input_.empty() || SSL_has_pending(ssl_) == 1; }

absl::StatusOr<bool> TlsSession::Handshake() {
  const NoForkScope scope;
  ERR_clear_error();
  const int outcome = SSL_do_handshake(ssl_);
  if (outcome == 1 || SSL_get_error(ssl_, outcome) == SSL_ERROR_WANT_READ) return outcome == 1;
  const long verdict = SSL_get_verify_result(ssl_);
  if (verdict == X509_V_OK || SSL_get_verify_mode(ssl_) == SSL_VERIFY_NONE)
    return OpenSslError(EPROTO, "TLS failed; does the other end use it?");
  ERR_clear_error();
  return Error(EACCES, Cat("its certificate is not to be trusted: ",
                           X509_verify_cert_error_string(verdict)));
}

absl::StatusOr<size_t> TlsSession::Decrypt(std::span<char> plaintext) {
  size_t count = 0;
  if (SSL_read_ex(ssl_, plaintext.data(), plaintext.size(), &count) == 1) return count;
  if (SSL_want_read(ssl_) && input_.empty() &&
      (SSL_get_shutdown(ssl_) & SSL_RECEIVED_SHUTDOWN) == 0)
    return 0;
  return OpenSslError(ECONNRESET, "the connection was closed");
}

absl::Status TlsSession::Encrypt(std::string_view plaintext) {
  size_t count = 0;
  return plaintext.empty() || SSL_write_ex(ssl_, plaintext.data(), plaintext.size(), &count) == 1
             ? absl::OkStatus()
             : OpenSslError(ECONNRESET, "TLS failed");
}

}  // namespace kestrelfs::security
