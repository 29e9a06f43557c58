#include "cli/embedded_cluster.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <netdb.h>
#include <sys/file.h>
#include <unistd.h>

#include "absl/cleanup/cleanup.h"
#include "common/log.h"
#include "common/random.h"
#include "common/status.h"
#include "common/strings.h"
#include "kv/record.h"
#include "proto/disk.pb.h"

namespace kestrelfs::cli {

namespace {

// Set once every role has its database. From then on, a missing one is a loss, not a new start.
constexpr std::string_view kCompleteKey = "complete";

absl::StatusOr<Address> ParseLoopback(std::string_view text) {
  KFS_ASSIGN_OR_RETURN(Address address, Address::Parse(text));
  if (address.host == "localhost") address.host = "127.0.0.1";
  in_addr v4;
  in6_addr v6;
  if ((inet_pton(AF_INET, address.host.c_str(), &v4) == 1 &&
       ntohl(v4.s_addr) >> 24 == IN_LOOPBACKNET) ||
      (inet_pton(AF_INET6, address.host.c_str(), &v6) == 1 && IN6_IS_ADDR_LOOPBACK(&v6))) {
    return address;
  }
  return Error(EINVAL, Cat("cannot listen on ", Quote(text),
                           ": clients are not authenticated, so only a loopback ",
                           "address such as 127.0.0.1 is allowed"));
}

// gRPC would say only that it failed, and not why.
absl::Status CheckCanBind(const Address& address) {
  const std::string what = Cat("cannot listen on ", address.ToString());
  const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* info = nullptr;
  if (getaddrinfo(address.host.c_str(), Cat(address.port).c_str(), &hints, &info) != 0) {
    return Annotate(Error(EADDRNOTAVAIL), what);
  }
  const int fd = socket(info->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  const absl::Cleanup release = [&] {
    close(fd);
    freeaddrinfo(info);
  };
  const int on = 1;
  const bool bound = fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) == 0 &&
                     bind(fd, info->ai_addr, info->ai_addrlen) == 0;
  return bound ? absl::OkStatus() : SystemError(what);
}

absl::StatusOr<LocalFile> LockFolder(const std::string& folder) {
  KFS_RETURN_IF_ERROR(CreateFolder(folder));
  KFS_ASSIGN_OR_RETURN(LocalFile lock, LocalFile::Open(folder, O_RDONLY | O_DIRECTORY));
  if (flock(lock.fd(), LOCK_EX | LOCK_NB) == 0) return lock;
  if (errno != EWOULDBLOCK) return SystemError(Cat("cannot lock ", Quote(folder)));
  return Error(EBUSY, Cat(Quote(folder), " is already in use by another 'kestrelfs serve'"));
}

}  // namespace

absl::StatusOr<std::unique_ptr<EmbeddedCluster>> EmbeddedCluster::Start(const Options& options) {
  KFS_ASSIGN_OR_RETURN(const Address listen, ParseLoopback(options.listen));
  const uint32_t wanted = options.mnodes.value_or(kDefaultMNodes);
  if (wanted == 0 || wanted > kMaxGroups)
    return Error(EINVAL, Cat("a volume has 1 to ", kMaxGroups, " MNodes"));
  KFS_ASSIGN_OR_RETURN(LocalFile lock, LockFolder(options.folder));
  KFS_RETURN_IF_ERROR(CheckCanBind(listen));

  const bool fresh = !kv::Database::Exists(Cat(options.folder, "/coord"));
  KFS_ASSIGN_OR_RETURN(
      const auto volume,
      kv::Database::Open({.home = {Cat(options.folder, "/volume"), RandomId(), fresh},
                          .role = "volume",
                          .number = wanted,
                          .adopt_identity = true}));
  if (options.mnodes && *options.mnodes != volume->number()) {
    return Error(EINVAL, Cat(Quote(options.folder), " holds a volume with ", volume->number(),
                             " MNodes, not ", wanted, "; leave --mnodes out"));
  }
  v1::Counter complete;
  KFS_RETURN_IF_ERROR(volume->Read([&](kv::Transaction& txn) {
    return kv::GetRecord(txn, kv::kMeta, kCompleteKey, complete).status();
  }));
  const bool creating = complete.value() == 0;

  std::unique_ptr<EmbeddedCluster> cluster(new EmbeddedCluster(std::move(lock)));
  KFS_RETURN_IF_ERROR(
      cluster->StartRoles(options, listen, volume->volume(), volume->number(), creating));
  if (creating) {
    complete.set_value(1);
    KFS_RETURN_IF_ERROR(volume->Write([&](kv::Transaction& txn) {
      kv::PutRecord(txn, kv::kMeta, kCompleteKey, complete);
      return absl::OkStatus();
    }));
  }
  return cluster;
}

absl::Status EmbeddedCluster::StartRoles(const Options& options, const Address& listen,
                                         uint64_t volume, uint32_t mnodes, bool may_create) {
  auto home = [&](std::string_view name) {
    return kv::Home{Cat(options.folder, "/", name), volume, may_create};
  };
  const Address any_port{listen.host, 0};
  coord::Coordinator::Options coordinator{
      .home = home("coord"), .listen = listen, .faults = options.faults};

  KFS_ASSIGN_OR_RETURN(store_, store::DataNode::Start({home("store-0"), 0, any_port,
                                                       options.segment_bytes, options.faults}));
  coordinator.stores.push_back(store_->address());
  std::map<uint32_t, rpc::Service*> services;
  for (uint32_t group = 0; group < mnodes; ++group) {
    KFS_ASSIGN_OR_RETURN(
        auto mnode,
        server::MNode::Start({home(Cat("mnode-", group)), group, any_port, options.replica_bytes,
                              options.merging ? kMaxMergedMutations : 1, options.reclaim_delay,
                              options.faults}));
    coordinator.mnodes.push_back(mnode->address());
    services[group] = &mnode->service();
    mnodes_.push_back(std::move(mnode));
  }
  router_.emplace(std::move(services));
  KFS_ASSIGN_OR_RETURN(shared_,
                       rpc::Server::Start({any_port, rpc::kMNodeMethod, volume}, *router_));
  coordinator.shared = shared_->address();
  KFS_ASSIGN_OR_RETURN(coordinator_, coord::Coordinator::Start(coordinator));
  // It goes on by itself, and what needs it waits, so a long one need not hold up the rest.
  if (!coordinator_->AwaitRecovery(std::chrono::seconds(30)))
    Log("the coordinator is still recovering");
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
