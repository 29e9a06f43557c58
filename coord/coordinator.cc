#include "coord/coordinator.h"

#include "common/base/strings.h"
#include "common/rules/catalog.h"
#include "common/rules/placement.h"
#include "coord/service.h"
#include "coord/txn/lock_table.h"

namespace kestrelfs::coord {

namespace {

absl::StatusOr<std::unique_ptr<CoordinatorService>> OpenService(
    kv::Database& database, replication::Registry* registry, const Coordinator::Options& options) {
  KFS_ASSIGN_OR_RETURN(auto journal, Journal::Open(database, *options.machine.scheduler));
  auto service = std::make_unique<CoordinatorService>(
      *options.resources, std::move(journal), options.machine.network->NewConnector(), registry,
      options.faults,
      options.exclusive_parents ? LockTable::Mode::kExclusive : LockTable::Mode::kShared);
  KFS_RETURN_IF_ERROR(service->maps().Load());
  return service;
}

absl::Status EnterAddresses(const Coordinator::Options& options, v1::ClusterMap& map) {
  if (map.version() == 0) {
    const std::vector<uint32_t> slots = DealSlots(options.mnodes.size());
    map.set_volume(options.home.volume);
    if (options.recover) rules::AskForRecovery(map);
    map.mutable_slots()->Add(slots.begin(), slots.end());
  } else if (static_cast<size_t>(map.groups_size()) != options.mnodes.size()) {
    return Error(EINVAL, Cat("the volume has ", map.groups_size(), " MNode groups"));
  }
  map.set_storage(options.storage);
  map.set_format(rules::kNewestFormat);  // All its servers are this process.
  map.clear_groups();
  map.clear_stores();
  for (const std::string& address : options.mnodes) {
    v1::ClusterMap::Group& group = *map.add_groups();
    group.set_primary(address);
    group.set_shared(options.shared);
  }
  for (const std::string& address : options.stores) {
    v1::ClusterMap::Store& store = *map.add_stores();
    store.set_id(map.stores_size() - 1);
    store.set_address(address);
  }
  return absl::OkStatus();
}

// A coordinator without replicas, as `kestrelfs serve` runs it.
class LoneCoordinator final : public Coordinator {
 public:
  absl::Status Serve(const Options& options) {
    KFS_ASSIGN_OR_RETURN(database_, options.machine.disk->Open(DatabaseAt(options.home)));
    KFS_ASSIGN_OR_RETURN(service_, OpenService(*database_, nullptr, options));
    KFS_RETURN_IF_ERROR(
        service_->maps().Update([&](v1::ClusterMap& map) { return EnterAddresses(options, map); }));
    KFS_RETURN_IF_ERROR(service_->Start(options.balance_interval, options.settle_time,
                                        options.backup_agent, options.balance_planners));
    KFS_ASSIGN_OR_RETURN(server_, options.machine.network->Listen(
                                      {options.resources, options.listen, rpc::kCoordinatorMethod},
                                      service_->service()));
    return absl::OkStatus();
  }

  bool AwaitRecovery(Duration patience) override { return service_->AwaitRecovery(patience); }
  bool IsRecovering() override {
    return service_->maps().view()->map().metadata_backups().recover();
  }
  std::string address() const override { return server_->address(); }

 private:
  std::unique_ptr<kv::Database> database_;
  std::unique_ptr<CoordinatorService> service_;
  std::unique_ptr<rpc::Server> server_;
};

}  // namespace

kv::Database::Options Coordinator::DatabaseAt(kv::Home home) {
  return Journal::DatabaseAt(std::move(home));
}

absl::StatusOr<std::unique_ptr<replication::Role>> Coordinator::StartRole(
    kv::Database& database, replication::Registry& registry, const Options& options) {
  KFS_ASSIGN_OR_RETURN(auto service, OpenService(database, &registry, options));
  KFS_RETURN_IF_ERROR(service->Start(options.balance_interval, options.settle_time,
                                     options.backup_agent, options.balance_planners));
  return service;
}

bool Coordinator::StandIn(kv::Database& database, const v1::Op& op, v1::Result& result) {
  v1::ClusterMap map;
  if (!op.has_get_map() ||
      !database.ReadLocally([&](kv::Transaction& txn) { return Journal::LoadMap(txn, map); })
           .ok() ||
      !map.has_coordinator()) {
    return false;
  }
  if (rpc::Wants(op.get_map(), map)) rules::GiveMapToClient(map, result);
  return true;
}

absl::StatusOr<std::unique_ptr<Coordinator>> Coordinator::Start(const Options& options) {
  auto coordinator = std::make_unique<LoneCoordinator>();
  KFS_RETURN_IF_ERROR(coordinator->Serve(options));
  return coordinator;
}

}  // namespace kestrelfs::coord
