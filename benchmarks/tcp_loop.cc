#include "benchmarks/tcp_loop.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/ssl.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <unistd.h>

#include <vector>

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::benchmarks {

// One end of the connection, whose socket it owns. One thread uses it.
class TcpLoop::End {
 public:
  End(int fd, const std::string& certificates, bool server) : fd_(fd) {
    const int on = 1;
    setsockopt(fd_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (!certificates.empty()) StartTls(certificates, server);
  }
  End(const End&) = delete;
  End& operator=(const End&) = delete;
  ~End() {
    SSL_free(tls_);
    close(fd_);
  }

  void Send(std::span<const std::byte> bytes, bool more) const {
    const auto size = static_cast<int>(bytes.size());
    const ssize_t sent = tls_ == nullptr ? send(fd_, bytes.data(), size, more ? MSG_MORE : 0)
                                         : SSL_write(tls_, bytes.data(), size);
    Require(sent == size && (tls_ == nullptr || more || BIO_flush(SSL_get_wbio(tls_)) == 1),
            "the TCP loop broke");
  }

  bool Receive(std::span<std::byte> buffer) const {
    while (!buffer.empty()) {
      const ssize_t count = tls_ == nullptr
                                ? recv(fd_, buffer.data(), buffer.size(), 0)
                                : SSL_read(tls_, buffer.data(), static_cast<int>(buffer.size()));
      if (count <= 0) return false;
      buffer = buffer.subspan(count);
    }
    return true;
  }

  void Serve(const LocalFile& file, size_t item_bytes) const {
    std::vector<uint32_t> items;
    std::vector<char> plain(item_bytes);
    for (uint32_t size = 0; Receive(std::as_writable_bytes(std::span(&size, 1)));) {
      items.resize(size);
      Require(Receive(std::as_writable_bytes(std::span(items))), "the TCP loop broke");
      for (const uint32_t& item : items) {
        if (tls_ == nullptr) {
          SendFile(file, item * item_bytes, item_bytes);
        } else {
          Require(file.ReadAt(plain, item * item_bytes).value_or(0) == item_bytes, "a read failed");
          Send(std::as_bytes(std::span(plain)), /*more=*/&item != &items.back());
        }
      }
    }
  }

 private:
  // OpenSSL would make a system call or two for each record of 16 KiB.
  void StartTls(const std::string& certificates, bool server) {
    constexpr long kBufferBytes = 128 * kKiB;
    SSL_CTX* const context = SSL_CTX_new(TLS_method());
    SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256");
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_read_ahead(context, 1);
    SSL_CTX_set_default_read_buffer_len(context, kBufferBytes);
    if (server) {
      SSL_CTX_use_certificate_chain_file(context, (certificates + "/server.crt").c_str());
      SSL_CTX_use_PrivateKey_file(context, (certificates + "/server.key").c_str(),
                                  SSL_FILETYPE_PEM);
    }
    tls_ = SSL_new(context);
    SSL_CTX_free(context);
    BIO* const output = BIO_push(BIO_new(BIO_f_buffer()), BIO_new_socket(fd_, BIO_NOCLOSE));
    BIO_set_write_buffer_size(output, kBufferBytes);
    SSL_set_bio(tls_, BIO_new_socket(fd_, BIO_NOCLOSE), output);
    Require((server ? SSL_accept(tls_) : SSL_connect(tls_)) == 1, "the TLS handshake failed");
  }

  void SendFile(const LocalFile& file, uint64_t start, size_t bytes) const {
    for (auto offset = static_cast<off_t>(start); bytes > 0;) {
      const ssize_t count = sendfile(fd_, file.fd(), &offset, bytes);
      Require(count > 0, "sendfile failed");
      bytes -= count;
    }
  }

  const int fd_;
  SSL* tls_ = nullptr;
};

TcpLoop::TcpLoop(const LocalFile& file, size_t item_bytes, const std::string& certificates) {
  const int client = socket(AF_INET, SOCK_STREAM, 0);
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  Require(bind(listener, generic, size) == 0 && listen(listener, 1) == 0 &&
              getsockname(listener, generic, &size) == 0 && connect(client, generic, size) == 0,
          "cannot connect over loopback");
  server_ = std::thread([&file, item_bytes, certificates, fd = accept(listener, nullptr, nullptr)] {
    End(fd, certificates, /*server=*/true).Serve(file, item_bytes);
  });
  close(listener);
  client_ = std::make_unique<End>(client, certificates, /*server=*/false);
}

TcpLoop::~TcpLoop() {
  client_ = nullptr;
  server_.join();
}

void TcpLoop::Read(std::span<const uint32_t> items, std::span<char> into) const {
  const uint32_t size = items.size();
  client_->Send(std::as_bytes(std::span(&size, 1)), /*more=*/true);
  client_->Send(std::as_bytes(items), /*more=*/false);
  Require(client_->Receive(std::as_writable_bytes(into)), "the TCP loop broke");
}

}  // namespace kestrelfs::benchmarks
