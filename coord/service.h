#ifndef KESTRELFS_COORD_SERVICE_H_
#define KESTRELFS_COORD_SERVICE_H_

#include <memory>
#include <optional>

#include "common/replication/member.h"
#include "common/threads/notification.h"
#include "coord/ops/auto_balancer.h"
#include "coord/ops/backup_runner.h"
#include "coord/ops/catalog.h"
#include "coord/ops/resize.h"
#include "coord/ops/upkeep.h"
#include "coord/placement/balancer.h"
#include "coord/placement/primary_spreader.h"
#include "coord/placement/roster_watcher.h"
#include "coord/placement/store_watcher.h"
#include "coord/txn/transaction.h"

namespace kestrelfs::coord {

// A coordinator at work, from its recovery to the end of its process or of its time as the primary.
// It owns all the parts, and gives each what it needs. The network's threads call Handle, which
// passes each operation that may wait to a worker.
class CoordinatorService final : public replication::Role, private rpc::Service {
 public:
  // `registry` is null under `kestrelfs serve`.
  CoordinatorService(rpc::ServerResources& resources, std::unique_ptr<Journal> journal,
                     std::unique_ptr<rpc::Connector> connector, replication::Registry* registry,
                     FaultHook faults, LockTable::Mode parent_locks)
      : resources_(resources),
        journal_(std::move(journal)),
        registry_(registry),
        faults_(std::move(faults)),
        parent_locks_(parent_locks),
        connector_(std::move(connector)) {}
  // Nothing may call its service any more.
  ~CoordinatorService() override { stop_.Stop(); }

  MapStore& maps() { return maps_; }

  // Call it once, after MapStore::Load and before the first request.
  absl::Status Start(Duration balance_interval, Duration settle_time, ops::BackupAgent agent,
                     ops::BalancePlannerFactory planners);

  bool AwaitRecovery(Duration patience) { return recovered_.WaitFor(patience); }

  rpc::Service& service() override { return *this; }

 private:
  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming) override;
  uint64_t MapVersion() const override;

  void Recover();
  // Tells the MNodes of the map and of the transactions that are alive.
  void KeepUp();
  v1::Op ActiveTransactionsOp() const;
  void Report(MetricsReport& report);
  void Answer(const rpc::Incoming& incoming, const v1::Op& op);
  absl::Status Dispatch(Transaction& txn, Instant deadline);
  absl::Status Administer(const v1::Op& op, Instant deadline, v1::Result& result);

  rpc::ServerResources& resources_;
  const std::unique_ptr<Journal> journal_;
  replication::Registry* const registry_;
  const FaultHook faults_;
  const LockTable::Mode parent_locks_;
  const std::unique_ptr<rpc::Connector> connector_;
  Scheduler& scheduler_ = connector_->scheduler();
  StopSignal stop_{scheduler_};
  Notification recovered_{scheduler_};

  MapStore maps_{*journal_, *connector_, resources_.authority};
  MNodeClient mnodes_{maps_, scheduler_, stop_};
  LockTable locks_{scheduler_};
  KnownDirectories directories_;
  Barrier barrier_{locks_, *journal_, scheduler_};
  Quotas quotas_{maps_, mnodes_, scheduler_, journal_->epoch()};
  const Transaction::Parts transaction_parts_{
      scheduler_,           maps_,   mnodes_,      *journal_, locks_, directories_, quotas_,
      resources_.authority, faults_, parent_locks_};

  Migrator migrator_{maps_, mnodes_, barrier_, scheduler_, stop_, faults_};
  ops::Upkeep upkeep_{maps_, mnodes_, barrier_, directories_, scheduler_};
  ops::SnapshotTaker taker_{maps_, mnodes_, barrier_, scheduler_, stop_, faults_};
  ops::Catalog catalog_{maps_, mnodes_, taker_, scheduler_};
  ops::Resizer resizer_{maps_,     *journal_,   migrator_,
                        registry_, *connector_, resources_.authority.credentials(),
                        stop_};
  std::optional<Balancer> balancer_;
  std::optional<ops::AutoBalancer> auto_balancer_;
  std::optional<RosterWatcher> roster_;
  std::optional<StoreWatcher> stores_;
  std::optional<PrimarySpreader> spreader_;
  WorkerPool workers_{scheduler_, kMaxCoordinatorWorkers, kMaxCoordinatorQueue};
  std::optional<Periodic> heartbeat_;
  std::optional<Periodic> timetable_;
  std::optional<ops::BackupRunner> backups_;
  std::optional<Metrics::Source> metrics_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_SERVICE_H_
