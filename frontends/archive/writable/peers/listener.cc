#include "frontends/archive/writable/peers/listener.h"

#include <arpa/inet.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <netinet/in.h>
#include <sys/stat.h>

#include <array>
#include <fstream>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/digest.h"
#include "frontends/archive/tables/logs.h"
#include "frontends/archive/writable/peers/channel.h"

namespace kestrelfs::archive::live {

namespace {

constexpr size_t kHelloBytes = 256;
constexpr size_t kSecretBytes = 32;
constexpr int kCertificateDays = 3650;

std::vector<std::string> InterfaceAddresses(bool with_ipv6) {
  std::vector<std::string> hosts;
  ifaddrs* first = nullptr;
  if (getifaddrs(&first) != 0) return hosts;
  for (const ifaddrs* one = first; one != nullptr; one = one->ifa_next) {
    if (one->ifa_addr == nullptr || (one->ifa_flags & (IFF_LOOPBACK | IFF_RUNNING)) != IFF_RUNNING)
      continue;
    const int family = one->ifa_addr->sa_family;
    const auto* const v4 = &reinterpret_cast<const sockaddr_in*>(one->ifa_addr)->sin_addr;
    const auto* const v6 = &reinterpret_cast<const sockaddr_in6*>(one->ifa_addr)->sin6_addr;
    if (family != AF_INET && (family != AF_INET6 || !with_ipv6 || IN6_IS_ADDR_LINKLOCAL(v6)))
      continue;
    std::array<char, INET6_ADDRSTRLEN> text{};
    inet_ntop(family, family == AF_INET ? static_cast<const void*>(v4) : v6, text.data(),
              text.size());
    hosts.emplace_back(text.data());
  }
  freeifaddrs(first);
  return hosts;
}

void SetOutcome(const absl::Status& status, Reply& reply) {
  reply.set_error(ErrorNumber(status));
  if (!status.ok()) reply.set_message(std::string(status.message()));
}

}  // namespace

std::string ThisMachine() {
  std::string boot;
  struct stat network {};
  if (!(std::ifstream("/proc/sys/kernel/random/boot_id") >> boot) ||
      stat("/proc/self/ns/net", &network) != 0)
    return {};
  return security::Sha256(Cat(boot, "/", network.st_ino));
}

absl::StatusOr<std::unique_ptr<Listener>> Listener::Start(s3::ObjectStore& store,
                                                          const WriterOptions& options,
                                                          Handler handler) {
  std::unique_ptr<Listener> listener(new Listener(store, std::move(handler)));
  KFS_ASSIGN_OR_RETURN(const auto authority, security::TlsAuthority::Make());
  KFS_ASSIGN_OR_RETURN(const security::TlsFiles files, authority.IssueFor({}, kCertificateDays));
  KFS_ASSIGN_OR_RETURN(listener->tls_, security::TlsContext::ForServer(files));
  listener->secret_ = security::RandomSecret(kSecretBytes);
  listener->contact_.set_authority(authority.certificate);
  listener->contact_.set_secret_digest(security::Sha256(listener->secret_));
  listener->contact_.set_lease_ms(WholeMillis(options.lease));
  auto serve = [self = listener.get()](int fd, const std::function<bool(bool)>& set_busy) {
    self->Serve(fd, set_busy).IgnoreError();  // The other end reports it.
  };
  KFS_ASSIGN_OR_RETURN(
      listener->server_,
      http::Server::StartRaw({options.listen, listener->tls_, kMaxWriterConnections}, serve));
  KFS_RETURN_IF_ERROR(listener->Advertise(options));
  return listener;
}

absl::Status Listener::Advertise(const WriterOptions& options) {
  const Address bound = server_->address();
  const bool everywhere = bound.host == "0.0.0.0" || bound.host == "::";
  if (everywhere) {
    contact_.set_loopback(Address{bound.host == "::" ? "::1" : "127.0.0.1", bound.port}.ToString());
    contact_.set_machine(ThisMachine());
  }
  if (!options.advertise.empty()) {
    absl::StatusOr<Address> given = Address::Parse(options.advertise);
    if (!given.ok()) given = Address::Parse(Cat(options.advertise, ":", bound.port));
    if (!given.ok())
      return Error(EINVAL, Cat(Quote(options.advertise), " is not HOST or HOST:PORT"));
    contact_.add_addresses(given->ToString());
    return absl::OkStatus();
  }
  for (const std::string& host :
       everywhere ? InterfaceAddresses(bound.host == "::") : std::vector{bound.host})
    contact_.add_addresses(Address{host, bound.port}.ToString());
  return absl::OkStatus();
}

absl::Status Listener::Admit(const v1::writable::Hello& hello) {
  const absl::StatusOr<LogHead> head = ReadLogHead(store_, hello.writer());
  if (head.ok() && head->record.kind() == LogRecord::OPEN &&
      security::SecretsEqual(security::Sha256(hello.secret()),
                             head->record.contact().secret_digest()))
    return absl::OkStatus();
  if (head.ok() || ErrorNumber(head.status()) == ENOENT)
    return Error(EACCES, "it is no writer of this archive");
  return Error(EIO, "it cannot read the archive");  // A stranger learns no more.
}

absl::Status Listener::Serve(int fd, const std::function<bool(bool)>& set_busy) {
  Channel channel(fd, *tls_);
  v1::writable::Hello hello;
  KFS_RETURN_IF_ERROR(channel.Receive(hello, kHelloBytes));
  Reply reply;
  const absl::Status admitted = Admit(hello);
  SetOutcome(admitted, reply);
  KFS_RETURN_IF_ERROR(channel.Send(reply));
  KFS_RETURN_IF_ERROR(admitted);
  for (Request request; set_busy(false);) {
    KFS_RETURN_IF_ERROR(channel.Receive(request, kMaxWriterMessageBytes));
    if (!set_busy(true)) break;
    reply.Clear();
    SetOutcome(handler_(request, reply), reply);
    KFS_RETURN_IF_ERROR(channel.Send(reply));
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::archive::live
