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
  KFS_ASSIGN_OR_RETURN(
      const Address listen,
      ResolveListen(options.listen, options.insecure || resources.authority.tls()));
  const uint32_t wanted = options.mnodes.value_or(kDefaultMNodes);
  if (wanted == 0 || wanted > kMaxGroups)
    return Error(EINVAL, Cat("a volume has 1 to ", kMaxGroups, " MNodes"));
  KFS_ASSIGN_OR_RETURN(LocalFile lock, LockFolder(options.folder));
  // Held until the coordinator listens, or a role that starts before it could be given its port.
  KFS_ASSIGN_OR_RETURN(const PortReservation port, PortReservation::Make(listen));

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
  KFS_RETURN_IF_ERROR(cluster->StartRoles(resources, settled, listen, volume->volume(),
                                          volume->number(), creating));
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
                                         const Address& listen, uint64_t volume, uint32_t mnodes,
                                         bool may_create) {
  auto home = [&](std::string_view name) {
    return kv::Home{Cat(options.folder, "/", name), volume, may_create};
  };
  const Address any_port{listen.host, 0};
  coord::Coordinator::Options coordinator{.resources = &resources,
                                          .home = home("coord"),
                                          .listen = listen,
                                          .faults = options.faults,
                                          .balance_interval = options.balance_interval,
                                          .storage = options.storage};

  KFS_ASSIGN_OR_RETURN(store_, store::DataNode::Start({&resources, home("store-0"), 0, any_port,
                                                       options.segment_bytes, options.faults, 0,
                                                       options.storage, options.cache_bytes,
                                                       /*alone=*/true}));
  coordinator.stores.push_back(store_->address());
  std::map<uint32_t, rpc::Service*> services;
  for (uint32_t group = 0; group < mnodes; ++group) {
    KFS_ASSIGN_OR_RETURN(
        auto mnode,
        server::MNode::Start({&resources, home(Cat("mnode-", group)), group, any_port,
                              options.replica_bytes, options.merging ? kMaxMergedMutations : 1,
                              options.reclaim_delay, options.faults, kDefaultBusyPercent,
                              options.statistics}));
    coordinator.mnodes.push_back(mnode->address());
    services[group] = &mnode->service();
    mnodes_.push_back(std::move(mnode));
  }
  router_.emplace(std::move(services));
  KFS_ASSIGN_OR_RETURN(shared_,
                       rpc::Server::Start({&resources, any_port, rpc::kMNodeMethod}, *router_));
  coordinator.shared = shared_->address();
  KFS_ASSIGN_OR_RETURN(coordinator_, coord::Coordinator::Start(coordinator));
  // It goes on by itself, and what needs it waits, so a long one need not hold up the rest.
  if (!coordinator_->AwaitRecovery(std::chrono::seconds(30)))
    Log("the coordinator is still recovering");
  return absl::OkStatus();
}

}  // namespace kestrelfs::embedded
