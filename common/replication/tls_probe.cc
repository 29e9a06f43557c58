#include "common/replication/tls_probe.h"

#include <netdb.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <memory>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "common/base/strings.h"
#include "common/base/time.h"

namespace kestrelfs::replication {

namespace {

constexpr std::chrono::milliseconds kProbePatience{500};
constexpr int kMaxProbeReads = 64;
// The client's preface, and an empty SETTINGS frame.
constexpr std::string_view kHttp2Greeting{"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0", 33};
constexpr std::string_view kHttp2Protocol = "\2h2";

template <typename Type>
using OpenSslPtr = std::unique_ptr<Type, void (*)(Type*)>;

// A connection on the stack of one probe, which is given up after kProbePatience. Its calls block,
// and failures show as silence.
class ProbeSocket {
 public:
  explicit ProbeSocket(const Address& address) {
    const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    addrinfo* found = nullptr;
    if (getaddrinfo(address.host.c_str(), Cat(address.port).c_str(), &hints, &found) != 0) return;
    for (const addrinfo* one = found; one != nullptr && fd_ < 0; one = one->ai_next) {
      fd_ = socket(one->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
      if (fd_ < 0) continue;
      const bool started = connect(fd_, one->ai_addr, one->ai_addrlen) == 0 || errno == EINPROGRESS;
      if (!started || Await(POLLOUT) != POLLOUT) close(std::exchange(fd_, -1));
    }
    freeaddrinfo(found);
  }
  ProbeSocket(const ProbeSocket&) = delete;
  ProbeSocket& operator=(const ProbeSocket&) = delete;
  ~ProbeSocket() {
    if (fd_ >= 0) close(fd_);
  }

  // Sends the bytes, which fit the socket's buffer, and gives the next that arrive.
  std::string Exchange(std::string_view bytes) const {
    if (fd_ < 0) return "";
    if (!bytes.empty()) send(fd_, bytes.data(), bytes.size(), MSG_NOSIGNAL);
    std::string answer(16384, '\0');
    const ssize_t count = Await(POLLIN) == 0 ? 0 : recv(fd_, answer.data(), answer.size(), 0);
    answer.resize(std::max<ssize_t>(count, 0));
    return answer;
  }

 private:
  int Await(short events) const {
    pollfd wanted{fd_, events, 0};
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline_ - Now());
    poll(&wanted, 1, std::max(static_cast<int>(left.count()), 0));
    return wanted.revents;
  }

  const Instant deadline_ = Now() + kProbePatience;
  int fd_ = -1;
};

OpenSslPtr<BIO> PemReader(const std::string& pem) {
  return {BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())), BIO_free_all};
}

void UseTlsFiles(const security::TlsFiles& tls, SSL_CTX* context) {
  auto each_certificate = [](const std::string& pem, auto use) {
    const OpenSslPtr<BIO> reader = PemReader(pem);
    for (X509* one = nullptr;
         (one = PEM_read_bio_X509(reader.get(), nullptr, nullptr, nullptr)) != nullptr;
         X509_free(one))
      use(one);
  };
  each_certificate(tls.ca,
                   [&](X509* one) { X509_STORE_add_cert(SSL_CTX_get_cert_store(context), one); });
  each_certificate(tls.certificate, [&](X509* one) {
    if (SSL_CTX_get0_certificate(context) == nullptr) {
      SSL_CTX_use_certificate(context, one);
    } else {
      SSL_CTX_add1_chain_cert(context, one);
    }
  });
  const OpenSslPtr<EVP_PKEY> key(
      PEM_read_bio_PrivateKey(PemReader(tls.private_key).get(), nullptr, nullptr, nullptr),
      EVP_PKEY_free);
  SSL_CTX_use_PrivateKey(context, key.get());
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER, nullptr);
}

struct TlsGreeting {
  bool speaks_tls = false;
  std::string distrust;  // Why its certificate is not trusted.
  std::string alert;     // Why it has ended the connection.
};

TlsGreeting GreetWithTls(const Address& address, const std::optional<security::TlsFiles>& tls) {
  const absl::Cleanup forget_errors = [] { ERR_clear_error(); };
  const OpenSslPtr<SSL_CTX> context(SSL_CTX_new(TLS_client_method()), SSL_CTX_free);
  if (context == nullptr) return {};
  if (tls) UseTlsFiles(*tls, context.get());
  const OpenSslPtr<SSL> ssl(SSL_new(context.get()), SSL_free);
  if (ssl == nullptr) return {};
  BIO* const in = BIO_new(BIO_s_mem());
  BIO* const out = BIO_new(BIO_s_mem());
  SSL_set_bio(ssl.get(), in, out);
  if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl.get()), address.host.c_str()) != 1) {
    SSL_set1_host(ssl.get(), address.host.c_str());
    SSL_set_tlsext_host_name(ssl.get(), address.host.c_str());
  }
  SSL_set_alpn_protos(ssl.get(), reinterpret_cast<const unsigned char*>(kHttp2Protocol.data()),
                      kHttp2Protocol.size());
  SSL_set_connect_state(ssl.get());
  ERR_clear_error();

  const ProbeSocket socket(address);
  TlsGreeting greeting;
  // In TLS 1.3, a server refuses a client's certificate only after the handshake.
  for (int reads = 0; reads < kMaxProbeReads; ++reads) {
    char first = 0;
    if (SSL_get_error(ssl.get(), SSL_read(ssl.get(), &first, 1)) != SSL_ERROR_WANT_READ) break;
    std::string pending(BIO_ctrl_pending(out), '\0');
    BIO_read(out, pending.data(), static_cast<int>(pending.size()));
    const std::string answer = socket.Exchange(pending);
    if (answer.empty()) break;
    if (reads == 0)
      greeting.speaks_tls = answer[0] == SSL3_RT_HANDSHAKE || answer[0] == SSL3_RT_ALERT;
    if (!tls) return greeting;
    BIO_write(in, answer.data(), static_cast<int>(answer.size()));
  }
  if (const long verdict = SSL_get_verify_result(ssl.get()); verdict != X509_V_OK)
    greeting.distrust = X509_verify_cert_error_string(verdict);
  if (const int alert = ERR_GET_REASON(ERR_peek_error()) - SSL_AD_REASON_OFFSET;
      alert > 0 && alert != SSL_AD_INTERNAL_ERROR && alert <= UINT8_MAX)
    greeting.alert = SSL_alert_desc_string_long(alert);
  return greeting;
}

bool SpeaksPlainly(const Address& address) {
  const std::string answer = ProbeSocket(address).Exchange(kHttp2Greeting);
  // A SETTINGS frame, of under 256 bytes.
  return answer.starts_with("HTTP/") || (answer.size() > 3 && answer[0] == 0 && answer[3] == 4);
}

}  // namespace

std::optional<std::string> FindTlsMismatch(const Address& address,
                                           const std::optional<security::TlsFiles>& tls) {
  const TlsGreeting greeting = GreetWithTls(address, tls);
  if (!greeting.speaks_tls) {
    if (tls && SpeaksPlainly(address)) return "it does not use TLS; give its URL with http://";
    return std::nullopt;
  }
  if (!tls) return "it wants TLS; give its URL with https://, and --tls";
  if (!greeting.distrust.empty()) {
    return Cat("its TLS certificate is not trusted (", greeting.distrust,
               "); it must name that host, and be signed by ca.crt in the folder of --tls");
  }
  if (!greeting.alert.empty()) {
    return Cat("it refuses the TLS connection (", greeting.alert,
               "); its --trusted-ca-file must have signed server.crt in the folder of --tls");
  }
  return std::nullopt;
}

}  // namespace kestrelfs::replication
