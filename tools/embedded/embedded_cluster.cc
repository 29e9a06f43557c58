#include "tools/embedded/embedded_cluster.h"

#include "common/base/log.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/kv/record.h"
#include "proto/cluster.pb.h"
#include "proto/disk.pb.h"
#include "tools/embedded/cluster_key.h"
#include "tools/embedded/server_process.h"

namespace kestrelfs::embedded {

namespace {

// Set once every role has its database. From then on, a missing one is a loss, not a new start.
constexpr std::string_view kCompleteKey = "complete";
constexpr std::string_view kSettingsKey = "settings";

absl::StatusOr<v1::Settings> SettingsIn(kv::Database& volume) {
  v1::Settings settings;
  KFS_RETURN_IF_ERROR(volume.Read([&](kv::Transaction& txn) {
    return kv::GetRecord(txn, kv::kMeta, kSettingsKey, settings).status();
  }));
  return settings;
}

// The port at `offset` above the coordinator's, or with 0 a free one. One that is taken makes way
// for a free one too, unless the ports are `translated`, since others then could not be told of it.
// That is none of those up to `last_offset`, which a reservation does not keep from being reserved.
absl::StatusOr<PortReservation> ReserveFor(const Address& coordinator, uint32_t offset,
                                           uint32_t last_offset, bool translated) {
  const uint32_t port = coordinator.port + offset;
  absl::StatusOr<PortReservation> fixed =
      offset != 0 && port <= UINT16_MAX
          ? PortReservation::Make({coordinator.host, static_cast<uint16_t>(port)})
          : Error(EINVAL, "with a port in --advertise, --listen needs a fixed one below 65,000");
  if (fixed.ok() || translated) return fixed;
  if (offset != 0) Log(Cat("port ", port, " cannot be had, so a free one stands in for it"));
  for (std::vector<PortReservation> passed;;) {
    KFS_ASSIGN_OR_RETURN(PortReservation free, PortReservation::Make({coordinator.host, 0}));
    const uint32_t given = free.address().port;
    if (offset == 0 || given <= port || given > coordinator.port + last_offset) return free;
    passed.push_back(std::move(free));
  }
}

}  // namespace

absl::StatusOr<std::string> EmbeddedCluster::StorageOf(const std::string& folder) {
  KFS_ASSIGN_OR_RETURN(const auto volume, kv::Database::Open({.home = {Cat(folder, "/volume")},
                                                              .role = "volume",
                                                              .adopt_identity = true}));
  KFS_ASSIGN_OR_RETURN(const v1::Settings settings, SettingsIn(*volume));
  return settings.storage();
}

absl::StatusOr<std::unique_ptr<EmbeddedCluster>> EmbeddedCluster::Start(
    rpc::ServerResources& resources, const Options& options) {
  KFS_ASSIGN_OR_RETURN(const Address listen,
                       ResolveListen(options.listen, options.insecure || resources.authority.tls(),
                                     /*announced=*/options.advertise.empty()));
  const uint32_t wanted = options.mnodes.value_or(kDefaultMNodes);
  if (wanted == 0 || wanted > kMaxGroups)
    return Error(EINVAL, Cat("a volume has 1 to ", kMaxGroups, " MNodes"));
  KFS_ASSIGN_OR_RETURN(LocalFile lock, LockFolder(options.folder));
  // Held until the coordinator listens, or a role that starts before it could be given its port.
  KFS_ASSIGN_OR_RETURN(const PortReservation port, PortReservation::Make(listen));

  const bool fresh = !kv::Database::Exists(Cat(options.folder, "/coord"));
  KFS_ASSIGN_OR_RETURN(
      const auto volume,
      kv::Database::Open({.home = {Cat(options.folder, "/volume"),
                                   options.recover != 0 ? options.recover : RandomId(), fresh},
                          .role = "volume",
                          .number = wanted,
                          .adopt_identity = true}));
  if (options.recover != 0 && options.recover != volume->volume())
    return Error(EEXIST,
                 Cat(Quote(options.folder), " holds another volume; recover into an empty folder"));
  if (options.mnodes && *options.mnodes != volume->number()) {
    return Error(EINVAL, Cat(Quote(options.folder), " holds a volume with ", volume->number(),
                             " MNodes, not ", wanted, "; leave --mnodes out"));
  }
  v1::Counter complete;
  KFS_RETURN_IF_ERROR(volume->Read([&](kv::Transaction& txn) {
    return kv::GetRecord(txn, kv::kMeta, kCompleteKey, complete).status();
  }));
  const bool creating = complete.value() == 0;
  KFS_ASSIGN_OR_RETURN(v1::Settings settings, SettingsIn(*volume));
  if (creating) {
    settings.set_storage(options.storage);
  } else if (!options.storage.empty() && options.storage != settings.storage()) {
    return Error(EINVAL, Cat(Quote(options.folder), " holds a volume whose data is ",
                             settings.storage().empty() ? "on its own disk"
                                                        : Cat("in ", Quote(settings.storage())),
                             "; leave --storage out"));
  }
  Options settled = options;
  settled.storage = settings.storage();

  KFS_RETURN_IF_ERROR(InstallVolumeKey(options.folder, volume->volume(), resources.authority));
  std::unique_ptr<EmbeddedCluster> cluster(new EmbeddedCluster(std::move(lock)));
  KFS_RETURN_IF_ERROR(cluster->StartRoles(resources, settled, port.address(), listen.port != 0,
                                          volume->volume(), volume->number(), creating));
  if (creating) {
    complete.set_value(1);
    KFS_RETURN_IF_ERROR(volume->Write([&](kv::Transaction& txn) {
      kv::PutRecord(txn, kv::kMeta, kCompleteKey, complete);
      kv::PutRecord(txn, kv::kMeta, kSettingsKey, settings);
      return absl::OkStatus();
    }));
  }
  return cluster;
}

absl::Status EmbeddedCluster::StartRoles(rpc::ServerResources& resources, const Options& options,
                                         const Address& listen, bool fixed_ports, uint64_t volume,
                                         uint32_t mnodes, bool may_create) {
  auto home = [&](std::string_view name) {
    return kv::Home{Cat(options.folder, "/", name), volume, may_create};
  };
  KFS_ASSIGN_OR_RETURN(const Address told, Advertised(options.advertise, listen));
  address_ = told.ToString();
  // The data node's, the one that the MNodes share, and then their own.
  std::vector<PortReservation> ports;
  for (uint32_t i = 0; i < 2 + mnodes; ++i) {
    KFS_ASSIGN_OR_RETURN(PortReservation port,
                         ReserveFor(listen, fixed_ports ? kPortOffset + i : 0,
                                    kPortOffset + 1 + mnodes, told.port != listen.port));
    ports.push_back(std::move(port));
  }
  auto public_address = [&](size_t i) {
    return Address{told.host,
                   static_cast<uint16_t>(ports[i].address().port - listen.port + told.port)}
        .ToString();
  };
  coord::Coordinator::Options coordinator{.resources = &resources,
                                          .home = home("coord"),
                                          .listen = listen,
                                          .stores = {public_address(0)},
                                          .shared = public_address(1),
                                          .faults = options.faults,
                                          .balance_interval = options.balance_interval,
                                          .storage = options.storage,
                                          .recover = options.recover != 0,
                                          .exclusive_parents = options.exclusive_parents};
  if (options.backup_agent)
    coordinator.backup_agent = std::bind_front(options.backup_agent, OwnWayTo(listen).ToString());
  if (options.balance_planners)
    coordinator.balance_planners =
        std::bind_front(options.balance_planners, OwnWayTo(listen).ToString());
  KFS_ASSIGN_OR_RETURN(store_, store::DataNode::Start({.resources = &resources,
                                                       .home = home("store-0"),
                                                       .listen = ports[0].address(),
                                                       .segment_bytes = options.segment_bytes,
                                                       .faults = options.faults,
                                                       .storage = options.storage,
                                                       .cache_bytes = options.cache_bytes,
                                                       .alone = true,
                                                       .disks = options.disks}));
  std::map<uint32_t, rpc::Service*> services;
  for (uint32_t group = 0; group < mnodes; ++group) {
    KFS_ASSIGN_OR_RETURN(
        auto mnode, server::MNode::Start(
                        {&resources, home(Cat("mnode-", group)), group, ports[2 + group].address(),
                         options.replica_bytes, options.merging ? kMaxMergedMutations : 1,
                         options.reclaim_delay, options.faults, kDefaultBusyPercent,
                         options.statistics, options.prefix_cache}));
    coordinator.mnodes.push_back(public_address(2 + group));
    services[group] = &mnode->service();
    mnodes_.push_back(std::move(mnode));
  }
  router_.emplace(std::move(services));
  KFS_ASSIGN_OR_RETURN(
      shared_, rpc::Server::Start({&resources, ports[1].address(), rpc::kMNodeMethod}, *router_));
  KFS_ASSIGN_OR_RETURN(coordinator_, coord::Coordinator::Start(coordinator));
  // It goes on by itself, and what needs it waits, so a long one need not hold up the rest.
  if (!coordinator_->AwaitRecovery(std::chrono::seconds(30)))
    Log("the coordinator is still recovering");
  return absl::OkStatus();
}

}  // namespace kestrelfs::embedded
