#include "common/http/server.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <map>
#include <thread>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/http/conversation.h"
#include "common/threads/cond_var.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::http {

namespace {

// Accepts on one thread, and serves each connection on a detached one. Those threads use this
// object, so its destructor waits until each has left connections_.
class ThreadedServer final : public Server {
 public:
  ThreadedServer(Options options, Protocol protocol)
      : options_(std::move(options)), protocol_(std::move(protocol)) {}

  ~ThreadedServer() override {
    MutexLock lock(mutex_);
    stopping_ = true;
    lock.Unlock();
    shutdown(listener_, SHUT_RDWR);
    if (acceptor_.joinable()) acceptor_.join();
    close(listener_);
    lock.Lock();
    for (const bool gently : {true, false}) {
      for (const auto& [fd, idle_since] : connections_) {
        if (!gently || idle_since) shutdown(fd, SHUT_RDWR);
      }
      if (gently) AwaitFewerThan(1, Now() + kDrainPatience);
    }
    AwaitFewerThan(1, Instant::max());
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
  Address address() const override { return options_.listen; }

 private:
  void Accept() {
    for (;;) {
      const int fd = accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC);
      const MutexLock lock(mutex_);
      if (fd >= 0 && (stopping_ || !MakeRoom() || !Spawn(fd))) TurnAway(fd);
      if (stopping_) return;
      // Most likely out of descriptors, which an immediate retry would not cure.
      if (fd < 0) ended_.WaitUntil(mutex_, Now() + std::chrono::milliseconds(50));
    }
  }

  bool MakeRoom() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    if (connections_.size() < options_.max_connections) return true;
    const auto oldest = std::ranges::min_element(
        connections_, {}, [](const auto& one) { return one.second.value_or(Instant::max()); });
    if (!oldest->second) return false;
    shutdown(oldest->first, SHUT_RDWR);
    return AwaitFewerThan(options_.max_connections, Now() + std::chrono::milliseconds(100));
  }

  // Returns false if that many connections are still open at the deadline.
  bool AwaitFewerThan(size_t count, Instant deadline) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    while (connections_.size() >= count && ended_.WaitUntil(mutex_, deadline)) {
    }
    return connections_.size() < count;
  }

  void TurnAway(int fd) const {
    constexpr std::string_view kBusy =
        "HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";
    if (options_.tls == nullptr) send(fd, kBusy.data(), kBusy.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    close(fd);
  }

  bool Spawn(int fd) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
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
    protocol_(fd, [&](bool busy) {
      const MutexLock lock(mutex_);
      connections_[fd] = busy ? std::nullopt : std::optional(Now());
      return !stopping_;
    });
    const MutexLock lock(mutex_);
    close(fd);
    connections_.erase(fd);
    ended_.NotifyAll();
  }

  Options options_;
  const Protocol protocol_;
  int listener_ = -1;
  std::thread acceptor_;

  Mutex mutex_;
  CondVar ended_{SystemScheduler()};
  // By descriptor, since when each has been idle. A busy one has no time.
  std::map<int, std::optional<Instant>> connections_ ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Server>> Server::Start(Options options,
                                                      std::function<void(Exchange&)> handler) {
  auto converse = [tls = options.tls, handler = std::move(handler)](
                      int fd, const std::function<bool(bool)>& set_busy) {
    Converse(fd, tls.get(), handler, set_busy);
  };
  return StartRaw(std::move(options), std::move(converse));
}

absl::StatusOr<std::unique_ptr<Server>> Server::StartRaw(Options options, Protocol protocol) {
  auto server = std::make_unique<ThreadedServer>(std::move(options), std::move(protocol));
  KFS_RETURN_IF_ERROR(server->Listen());
  return server;
}

}  // namespace kestrelfs::http
