#include "tools/embedded/server_process.h"

#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <cstring>
#include <memory>

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/embedded/metrics_page.h"

namespace kestrelfs::embedded {

namespace {

using AddressInfo = std::unique_ptr<addrinfo, void (*)(addrinfo*)>;

absl::StatusOr<AddressInfo> LookUpAddress(const Address& address) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  const int error = getaddrinfo(address.host.c_str(), Cat(address.port).c_str(), &hints, &found);
  if (error == 0) return AddressInfo(found, freeaddrinfo);
  return Error(EADDRNOTAVAIL,
               Cat("cannot listen on ", Quote(address.ToString()), ": ", gai_strerror(error)));
}

// A failure is left for the server to report, since a busy folder is the better explanation.
std::optional<PortReservation> TryToReserve(std::string_view text) {
  const absl::StatusOr<Address> address =
      ResolveListen(text, /*exposable=*/true, /*announced=*/false);
  if (!address.ok() || address->port == 0) return std::nullopt;
  absl::StatusOr<PortReservation> port = PortReservation::Make(*address);
  if (!port.ok()) return std::nullopt;
  return *std::move(port);
}

}  // namespace

absl::StatusOr<Address> ResolveListen(std::string_view text, bool exposable, bool announced) {
  KFS_ASSIGN_OR_RETURN(Address address, Address::Parse(text));
  if (address.host == "localhost") address.host = "127.0.0.1";
  KFS_ASSIGN_OR_RETURN(const AddressInfo info, LookUpAddress(address));
  std::array<char, NI_MAXHOST> host{};
  getnameinfo(info->ai_addr, info->ai_addrlen, host.data(), host.size(), nullptr, 0,
              NI_NUMERICHOST);
  address.host = host.data();
  if (!exposable && !address.is_loopback()) {
    return Error(
        EINVAL,
        Cat("cannot listen on ", Quote(text),
            ": beyond loopback, others could read tokens and data; ",
            "make certificates with 'kestrelfs certs' and pass --tls, or else pass --insecure"));
  }
  if (announced && (address.host == "0.0.0.0" || address.host == "::")) {
    return Error(
        EINVAL,
        Cat("cannot listen on ", Quote(text),
            ": others are told this address, so name one that they can reach, or add --advertise"));
  }
  return address;
}

absl::StatusOr<Address> Advertised(std::string_view advertise, const Address& bound) {
  if (advertise.empty()) return bound;
  const bool bare_ipv6 = !advertise.starts_with('[') && std::ranges::count(advertise, ':') > 1;
  const bool has_port =
      !bare_ipv6 && !advertise.ends_with(']') && advertise.find(':') != std::string_view::npos;
  absl::StatusOr<Address> address =
      Address::Parse(has_port ? std::string(advertise)
                              : Cat(bare_ipv6 ? Cat("[", advertise, "]") : std::string(advertise),
                                    ":", bound.port));
  if (!address.ok() || address->port == 0 || address->host == "0.0.0.0" || address->host == "::" ||
      Printable(address->host) != address->host)
    return Error(EINVAL, Cat("cannot advertise ", Quote(advertise),
                             ": it is no HOST or HOST:PORT that others can reach"));
  return address;
}

Address OwnWayTo(Address bound) {
  if (bound.host == "0.0.0.0") bound.host = "127.0.0.1";
  if (bound.host == "::") bound.host = "::1";
  return bound;
}

absl::StatusOr<PortReservation> PortReservation::Make(Address address) {
  KFS_ASSIGN_OR_RETURN(const AddressInfo info, LookUpAddress(address));
  const std::string what = Cat("cannot listen on ", address.ToString());
  const int fd = socket(info->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return SystemError(what);
  absl::StatusOr<LocalFile> owned = LocalFile::Duplicate(fd, what);
  close(fd);
  KFS_RETURN_IF_ERROR(owned.status());
  const int on = 1;
  sockaddr_in6 bound{};  // The port is at the same place for IPv4.
  socklen_t size = sizeof bound;
  if (setsockopt(owned->fd(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
      bind(owned->fd(), info->ai_addr, info->ai_addrlen) != 0 ||
      getsockname(owned->fd(), reinterpret_cast<sockaddr*>(&bound), &size) != 0) {
    return SystemError(what);
  }
  address.port = ntohs(bound.sin6_port);
  return PortReservation(std::move(address), *std::move(owned));
}

absl::StatusOr<LocalFile> LockFolder(const std::string& folder) {
  KFS_RETURN_IF_ERROR(CreateFolder(folder));
  KFS_ASSIGN_OR_RETURN(LocalFile lock, LocalFile::Open(folder, O_RDONLY | O_DIRECTORY));
  if (flock(lock.fd(), LOCK_EX | LOCK_NB) == 0) return lock;
  if (errno != EWOULDBLOCK) return SystemError(Cat("cannot lock ", Quote(folder)));
  return Error(EBUSY, Cat(Quote(folder), " is already in use by another KestrelFS server"));
}

ServerProcess::ServerProcess(int parent_pid, std::optional<PortReservation> own_port)
    : parent_pid_(parent_pid), own_port_(std::move(own_port)) {
  sigemptyset(&signals_);
  sigaddset(&signals_, SIGINT);
  sigaddset(&signals_, SIGTERM);
  // These would end the process without a word, unless it is to ignore them, as under nohup.
  for (const int fatal : {SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGXCPU, SIGVTALRM, SIGPWR}) {
    struct sigaction action {};
    if (sigaction(fatal, nullptr, &action) == 0 && action.sa_handler == SIG_DFL)
      sigaddset(&signals_, fatal);
  }
  pthread_sigmask(SIG_BLOCK, &signals_, nullptr);
  std::signal(SIGPIPE, SIG_IGN);
  // A file-size limit should fail one write, not end the server.
  std::signal(SIGXFSZ, SIG_IGN);
}

absl::StatusOr<std::unique_ptr<ServerProcess>> ServerProcess::Start(const Options& options,
                                                                    std::string_view own_address) {
  std::unique_ptr<ServerProcess> process(
      new ServerProcess(options.parent_pid, TryToReserve(own_address)));
  rpc::ServerResources& resources = process->resources_;
  resources.memory_cap = options.memory_bytes;
  resources.max_clients = options.max_clients;
  // The rest is for files, and for the connections that are reserved or about to be refused.
  if (rlimit files; getrlimit(RLIMIT_NOFILE, &files) == 0)
    resources.max_connections = files.rlim_cur - std::min<rlim_t>(files.rlim_cur / 4, 4096);
  if (!options.tls.empty()) {
    KFS_ASSIGN_OR_RETURN(security::TlsFiles files, security::TlsFiles::Load(options.tls));
    KFS_RETURN_IF_ERROR(resources.authority.UseTls(std::move(files)));
  }
  if (options.metrics.empty()) return process;
  resources.timing = true;
  KFS_ASSIGN_OR_RETURN(const Address listen,
                       ResolveListen(options.metrics, options.insecure || !options.tls.empty(),
                                     /*announced=*/false));
  KFS_ASSIGN_OR_RETURN(
      process->metrics_,
      http::Server::Start(
          {listen, resources.authority.tls(), kMaxMetricsConnections},
          [&resources](http::Exchange& exchange) { AnswerScrape(resources.metrics, exchange); }));
  Log(Cat("metrics are at ", process->metrics_->url(), "/metrics"));
  return process;
}

absl::Status ServerProcess::Run(const std::string& url, const std::function<absl::Status()>& tick) {
  std::puts(Cat("ready ", url).c_str());
  std::fflush(stdout);
  absl::Status status;
  Await([&] { return !(status = tick()).ok(); });
  return status;
}

bool ServerProcess::Await(const std::function<bool()>& done) {
  const timespec pause{.tv_sec = 0, .tv_nsec = 200'000'000};
  siginfo_t signal{};
  while (sigtimedwait(&signals_, &signal, &pause) < 0 &&
         (parent_pid_ == 0 || getppid() == parent_pid_)) {
    if (done()) return true;
  }
  Log(signal.si_signo == 0
          ? Cat("stopping, since its parent, process ", parent_pid_, ", has gone")
          : Cat("stopping on signal ", signal.si_signo, " (", strsignal(signal.si_signo),
                "), from ", signal.si_code <= 0 ? Cat("process ", signal.si_pid) : "the kernel"));
  if (signal.si_signo != 0 && signal.si_signo != SIGINT && signal.si_signo != SIGTERM) {
    pthread_sigmask(SIG_UNBLOCK, &signals_, nullptr);
    std::raise(signal.si_signo);
  }
  resources_.Drain(kDrainPatience);
  return false;
}

}  // namespace kestrelfs::embedded
