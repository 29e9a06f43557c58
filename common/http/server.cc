#include "common/http/server.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <condition_variable>
#include <map>
#include <mutex>
#include <thread>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/http/conversation.h"

namespace kestrelfs::http {

namespace {

class ThreadedServer final : public Server {
 public:
  ThreadedServer(Options options, std::function<void(Exchange&)> handler)
      : options_(std::move(options)), handler_(std::move(handler)) {}

  ~ThreadedServer() override {
    std::unique_lock lock(mutex_);
    stopping_ = true;
    lock.unlock();
    shutdown(listener_, SHUT_RDWR);
    if (acceptor_.joinable()) acceptor_.join();
    close(listener_);
    lock.lock();
    for (const bool gently : {true, false}) {
      for (const auto& [fd, idle_since] : connections_) {
        if (!gently || idle_since) shutdown(fd, SHUT_RDWR);
      }
      if (gently) ended_.wait_for(lock, kDrainPatience, [this] { return connections_.empty(); });
    }
    ended_.wait(lock, [this] { return connections_.empty(); });
  }

  absl::Status Listen() {
    const std::string what = Cat("cannot listen on ", Printable(options_.listen.ToString()));
    const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    addrinfo* found = nullptr;
    if (getaddrinfo(options_.listen.host.c_str(), Cat(options_.listen.port).c_str(), &hints,
                    &found) != 0)
      return Error(EADDRNOTAVAIL, what);
    const std::unique_ptr<addrinfo, void (*)(addrinfo*)> info(found, freeaddrinfo);
    listener_ = socket(info->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    const int on = 1;
    sockaddr_in6 bound{};  // The port is at the same place for IPv4.
    socklen_t size = sizeof bound;
    if (listener_ < 0 || setsockopt(listener_, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        bind(listener_, info->ai_addr, info->ai_addrlen) != 0 ||
        listen(listener_, SOMAXCONN) != 0 ||
        getsockname(listener_, reinterpret_cast<sockaddr*>(&bound), &size) != 0) {
      return SystemError(what);
    }
    options_.listen.port = ntohs(bound.sin6_port);
    acceptor_ = std::thread([this] { Accept(); });
    return absl::OkStatus();
  }

  std::string url() const override {
    return Cat(options_.tls == nullptr ? "http://" : "https://", options_.listen.ToString());
  }

 private:
  void Accept() {
    for (;;) {
      const int fd = accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC);
      std::unique_lock lock(mutex_);
      if (fd >= 0 && (stopping_ || !MakeRoom(lock) || !Spawn(fd))) TurnAway(fd);
      if (stopping_) return;
      // Most likely out of descriptors, which an immediate retry would not cure.
      if (fd < 0) ended_.wait_for(lock, std::chrono::milliseconds(50));
    }
  }

  bool MakeRoom(std::unique_lock<std::mutex>& lock) {
    auto has_room = [this] { return connections_.size() < options_.max_connections; };
    if (has_room()) return true;
    const auto oldest = std::ranges::min_element(
        connections_, {}, [](const auto& one) { return one.second.value_or(Instant::max()); });
    if (!oldest->second) return false;
    shutdown(oldest->first, SHUT_RDWR);
    return ended_.wait_for(lock, std::chrono::milliseconds(100), has_room);
  }

  void TurnAway(int fd) const {
    constexpr std::string_view kBusy =
        "HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";
    if (options_.tls == nullptr) send(fd, kBusy.data(), kBusy.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    close(fd);
  }

  // Needs mutex_.
  bool Spawn(int fd) {
    try {
      std::thread([this, fd] { Serve(fd); }).detach();
    } catch (const std::system_error&) {
      return false;
    }
    connections_[fd] = Now();
    return true;
  }

  void Serve(int fd) {
    const int on = 1;
    const timeval patience{.tv_sec = kStallPatience.count()};
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO})
      setsockopt(fd, SOL_SOCKET, option, &patience, sizeof patience);
    Converse(fd, options_.tls.get(), handler_, [&](bool busy) {
      const std::lock_guard lock(mutex_);
      connections_[fd] = busy ? std::nullopt : std::optional(Now());
      return !stopping_;
    });
    const std::lock_guard lock(mutex_);
    close(fd);
    connections_.erase(fd);
    ended_.notify_all();
  }

  Options options_;
  const std::function<void(Exchange&)> handler_;
  int listener_ = -1;
  std::thread acceptor_;

  std::mutex mutex_;
  std::condition_variable ended_;
  std::map<int, std::optional<Instant>> connections_;  // Since when each is idle.
  bool stopping_ = false;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Server>> Server::Start(Options options,
                                                      std::function<void(Exchange&)> handler) {
  auto server = std::make_unique<ThreadedServer>(std::move(options), std::move(handler));
  KFS_RETURN_IF_ERROR(server->Listen());
  return server;
}

}  // namespace kestrelfs::http
