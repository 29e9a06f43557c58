// coord, mnode and store: one server of a cluster.
#include <unistd.h>

#include <filesystem>
#include <functional>

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "coord/coordinator.h"
#include "server/mnode.h"
#include "store/data_node.h"
#include "tools/cli/commands.h"
#include "tools/cli/servers/balance_planner.h"
#include "tools/cli/servers/process_options.h"
#include "tools/cli/servers/recovery.h"
#include "tools/embedded/cluster_key.h"
#include "tools/embedded/server_process.h"

namespace kestrelfs::cli {

namespace {

// Follows the format that the cluster has agreed on, which `kestrelfs upgrade` raises in etcd. A
// thread of its own asks while that is not the newest. Thread-safe.
class AgreedFormat {
 public:
  explicit AgreedFormat(replication::Registry& registry)
      : registry_(registry),
        thread_(SystemScheduler(), std::chrono::seconds(2), [this](const StopSignal&) {
          if (format_ != 0 && format_ < kv::kDiskFormat) Refresh().IgnoreError();
        }) {}

  // Call it before a database opens.
  absl::Status Refresh() {
    KFS_ASSIGN_OR_RETURN(const v1::Settings settings, registry_.ReadSettings());
    format_ = settings.format();
    return absl::OkStatus();
  }

  const std::atomic<uint32_t>* value() const { return &format_; }

 private:
  replication::Registry& registry_;
  std::atomic<uint32_t> format_ = 0;
  Periodic thread_;
};

// What a server needs before it starts. It must outlive the server.
struct RoleSetup {
  std::unique_ptr<embedded::ServerProcess> process;
  std::unique_ptr<replication::Registry> registry;
  embedded::PortReservation port;
  LocalFile lock;
  Address advertised;
  std::unique_ptr<AgreedFormat> format;
};

// Before etcd is needed, so that a mistake shows at once.
absl::Status CheckFolder(const std::string& folder, std::string_view role,
                         std::optional<uint32_t> group) {
  if (kv::Database::Exists(Cat(folder, "/volume"))) {
    return Error(EINVAL, Cat(Quote(folder), " holds a whole volume; after ",
                             "'kestrelfs init --from', start a server on each folder in it"));
  }
  if (std::error_code ignored; std::filesystem::exists(Cat(folder, "/etcd-urls"), ignored))
    return Error(EINVAL, Cat(Quote(folder), " is the folder of 'kestrelfs node'"));
  if (!kv::Database::Exists(folder)) {
    Log(Cat(Quote(folder), " is empty, so this starts as a new ", role,
            " without data; if it should have some, stop it and check the folder"));
    return absl::OkStatus();
  }
  KFS_ASSIGN_OR_RETURN(const v1::Identity identity, kv::Database::Identify(folder));
  if (identity.role().empty() ||
      (identity.role() == role && identity.number() == group.value_or(identity.number())))
    return absl::OkStatus();
  return Error(EINVAL, Cat(Quote(folder), ": the data belongs to ", Printable(identity.role()), " ",
                           identity.number(), ", not to ", role, group ? Cat(" ", *group) : ""));
}

absl::StatusOr<RoleSetup> SetUpRole(const Arguments& arguments, std::string_view role) {
  KFS_ASSIGN_OR_RETURN(
      auto process, embedded::ServerProcess::Start(ProcessOptionsOf(arguments), arguments.listen));
  KFS_ASSIGN_OR_RETURN(
      const Address listen,
      embedded::ResolveListen(arguments.listen, arguments.insecure || !arguments.tls.empty(),
                              /*announced=*/arguments.advertise.empty()));
  KFS_ASSIGN_OR_RETURN(
      auto registry,
      replication::Registry::Open(
          {arguments.etcd, process->resources().authority.tls_files(), arguments.insecure},
          arguments.cluster));
  KFS_ASSIGN_OR_RETURN(LocalFile lock, embedded::LockFolder(arguments.paths.front()));
  KFS_RETURN_IF_ERROR(CheckFolder(arguments.paths.front(), role, arguments.group));
  KFS_ASSIGN_OR_RETURN(embedded::PortReservation port, embedded::PortReservation::Make(listen));
  KFS_ASSIGN_OR_RETURN(Address advertised,
                       embedded::Advertised(arguments.advertise, port.address()));
  auto format = std::make_unique<AgreedFormat>(*registry);
  return RoleSetup{std::move(process), std::move(registry),   std::move(port),
                   std::move(lock),    std::move(advertised), std::move(format)};
}

absl::Status RunMember(const Arguments& arguments, const RoleSetup& setup,
                       replication::Member::Options options) {
  rpc::ServerResources& resources = setup.process->resources();
  options.resources = &resources;
  options.find_key = [&](uint64_t volume) {
    KFS_RETURN_IF_ERROR(setup.format->Refresh());
    return embedded::InstallClusterKey(arguments.token_file, volume, resources.authority);
  };
  options.registry = setup.registry.get();
  options.listen = setup.port.address();
  options.advertised = setup.advertised.ToString();
  options.database.home.format = setup.format->value();
  options.history_bytes = arguments.history_mib * kMiB;
  KFS_ASSIGN_OR_RETURN(const auto member, replication::Member::Start(std::move(options)));
  return setup.process->Run(Cat("kestrelfs://", member->address()),
                            [&] { return member->health(); });
}

// Starts a data node, and owns it. The node takes its id from etcd before it makes its database,
// and is listed only after that. The main thread calls Step again and again, so etcd or the bucket
// may come up later.
class StoreStarter {
 public:
  StoreStarter(const Arguments& arguments, const RoleSetup& setup)
      : arguments_(arguments), setup_(setup) {}

  // Fails only if there is no hope.
  absl::Status Step() {
    if (listed_) return absl::OkStatus();
    absl::Status status = node_ == nullptr ? Start() : absl::OkStatus();
    if (status.ok())
      status = setup_.registry->ChangeStores([this](v1::StoreList& list) { return Enter(list); });
    listed_ = status.ok();
    if (ErrorNumber(status) != EHOSTUNREACH) return status;
    failures_.Note("the data node waits", status);
    setup_.process->resources().authority.SetExcuse(std::string(status.message()));
    return absl::OkStatus();
  }

 private:
  absl::Status Start() {
    const absl::StatusOr<v1::Settings> settings = setup_.registry->ReadSettings();
    if (ErrorNumber(settings.status()) == ENOENT)
      return Error(EHOSTUNREACH, FromAbsl(settings.status().message()));
    KFS_RETURN_IF_ERROR(settings.status());
    KFS_RETURN_IF_ERROR(setup_.format->Refresh());
    rpc::ServerResources& resources = setup_.process->resources();
    if (const absl::Status keyed = embedded::InstallClusterKey(
            arguments_.token_file, settings->volume(), resources.authority);
        !keyed.ok())
      return Error(EHOSTUNREACH, FromAbsl(keyed.message()));
    const std::string& folder = arguments_.paths.front();
    v1::Identity identity;
    if (kv::Database::Exists(folder)) {
      KFS_ASSIGN_OR_RETURN(identity, kv::Database::Identify(folder));
    }
    id_ = identity.number();
    if (identity.role().empty()) {
      KFS_RETURN_IF_ERROR(setup_.registry->ChangeStores([this](v1::StoreList& list) {
        id_ = list.next_id();
        list.set_next_id(id_ + 1);
        return list.stores_size() < kMaxStores
                   ? absl::OkStatus()
                   : Error(ENOSPC, Cat("the cluster has had its ", kMaxStores, " data nodes"));
      }));
    }
    absl::StatusOr<std::unique_ptr<store::DataNode>> node =
        store::DataNode::Start({.resources = &resources,
                                .home = {folder, settings->volume(), true, setup_.format->value()},
                                .id = id_,
                                .listen = setup_.port.address(),
                                .scrub_bytes_per_second = arguments_.scrub_mib * kMiB,
                                .storage = settings->storage(),
                                .cache_bytes = arguments_.cache_bytes,
                                .disks = arguments_.disks});
    // The bucket's server may be yet to start.
    if (ErrorNumber(node.status()) == ECONNREFUSED)
      return Error(EHOSTUNREACH, FromAbsl(node.status().message()));
    KFS_ASSIGN_OR_RETURN(node_, std::move(node));
    return absl::OkStatus();
  }

  absl::Status Enter(v1::StoreList& list) const {
    auto& stores = *list.mutable_stores();
    const auto found = std::find_if(stores.begin(), stores.end(),
                                    [this](const auto& store) { return store.id() == id_; });
    for (const v1::StoreList::Store& other : stores) {
      if (found == stores.end() && other.address() == setup_.advertised.ToString())
        Log(Cat("data node ", other.id(),
                " was at this address; if its folder is lost for good, run 'kestrelfs drain ",
                other.id(), "'"));
    }
    v1::StoreList::Store& own = found == stores.end() ? *stores.Add() : *found;
    own.set_id(id_);
    own.set_address(setup_.advertised.ToString());
    own.set_host(arguments_.host.empty() ? setup_.advertised.host : Printable(arguments_.host));
    return absl::OkStatus();
  }

  const Arguments& arguments_;
  const RoleSetup& setup_;
  uint32_t id_ = 0;
  std::unique_ptr<store::DataNode> node_;
  bool listed_ = false;
  FailureLog failures_;
};

}  // namespace

absl::Status RunCoordinator(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(const RoleSetup setup, SetUpRole(arguments, "coordinator"));
  const coord::Coordinator::Options role{
      .resources = &setup.process->resources(),
      .balance_interval = FromSeconds(arguments.balance_seconds),
      .settle_time = FromSeconds(arguments.settle_seconds),
      .backup_agent =
          std::bind_front(ActOnMetadata, std::cref(setup.process->resources().authority),
                          setup.advertised.ToString()),
      .balance_planners =
          std::bind_front(NewBalancePlanner, std::cref(setup.process->resources().authority),
                          setup.advertised.ToString())};
  auto start = [&](kv::Database& database) {
    return coord::Coordinator::StartRole(database, *setup.registry, role);
  };
  return RunMember(arguments, setup,
                   {.database = coord::Coordinator::DatabaseAt({arguments.paths.front()}),
                    .start_role = start,
                    .stand_in = coord::Coordinator::StandIn});
}

absl::Status RunMNode(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(const RoleSetup setup, SetUpRole(arguments, "mnode"));
  const server::MNode::Options role{.resources = &setup.process->resources(),
                                    .group = arguments.group.value_or(0),
                                    .replica_bytes = arguments.directory_cache_mib * kMiB,
                                    .reclaim_delay = FromSeconds(arguments.reclaim_seconds),
                                    .busy_percent = arguments.busy_percent,
                                    .statistics = !arguments.no_statistics};
  auto start_reader = [&](kv::Database& database, uint64_t member) {
    return server::MNode::StartReader(database, member, role);
  };
  auto start = [&](kv::Database& database) { return server::MNode::StartRole(database, role); };
  return RunMember(arguments, setup,
                   {.group = role.group,
                    .database = server::MNode::DatabaseAt({arguments.paths.front()}, role.group),
                    .start_role = start,
                    .start_reader = start_reader,
                    .learner = arguments.learner});
}

absl::Status RunStore(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(const RoleSetup setup, SetUpRole(arguments, "store"));
  StoreStarter starter(arguments, setup);
  KFS_RETURN_IF_ERROR(starter.Step());
  return setup.process->Run(Cat("kestrelfs://", setup.advertised.ToString()),
                            [&] { return starter.Step(); });
}

}  // namespace kestrelfs::cli
