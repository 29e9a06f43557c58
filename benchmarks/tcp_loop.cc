#include "benchmarks/tcp_loop.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <unistd.h>

#include <vector>

#include "common/base/status.h"

namespace kestrelfs::benchmarks {

namespace {

void DisableNagle(int fd) {
  const int on = 1;
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
}

bool ReceiveAll(int fd, std::span<std::byte> buffer) {
  while (!buffer.empty()) {
    const ssize_t count = recv(fd, buffer.data(), buffer.size(), 0);
    if (count <= 0) return false;
    buffer = buffer.subspan(count);
  }
  return true;
}

void ServeOffsets(int fd, int file, size_t item_bytes) {
  DisableNagle(fd);
  std::vector<uint32_t> items;
  for (uint32_t size = 0; ReceiveAll(fd, std::as_writable_bytes(std::span(&size, 1)));) {
    items.resize(size);
    Require(ReceiveAll(fd, std::as_writable_bytes(std::span(items))), "the TCP loop broke");
    for (const uint32_t item : items) {
      auto offset = static_cast<off_t>(item * item_bytes);
      for (size_t left = item_bytes; left > 0;) {
        const ssize_t count = sendfile(fd, file, &offset, left);
        Require(count > 0, "sendfile failed");
        left -= count;
      }
    }
  }
  close(fd);
}

}  // namespace

TcpLoop::TcpLoop(const LocalFile& file, size_t item_bytes)
    : client_(socket(AF_INET, SOCK_STREAM, 0)) {
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  Require(bind(listener, generic, size) == 0 && listen(listener, 1) == 0 &&
              getsockname(listener, generic, &size) == 0 && connect(client_, generic, size) == 0,
          "cannot connect over loopback");
  DisableNagle(client_);
  server_ = std::thread(ServeOffsets, accept(listener, nullptr, nullptr), file.fd(), item_bytes);
  close(listener);
}

TcpLoop::~TcpLoop() {
  close(client_);
  server_.join();
}

void TcpLoop::Read(std::span<const uint32_t> items, std::span<char> into) const {
  const uint32_t size = items.size();
  Require(send(client_, &size, sizeof size, MSG_MORE) == sizeof size, "the TCP loop broke");
  const ssize_t sent = send(client_, items.data(), items.size_bytes(), 0);
  Require(static_cast<size_t>(sent) == items.size_bytes() &&
              ReceiveAll(client_, std::as_writable_bytes(into)),
          "the TCP loop broke");
}

}  // namespace kestrelfs::benchmarks
