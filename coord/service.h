#ifndef KESTRELFS_COORD_SERVICE_H_
#define KESTRELFS_COORD_SERVICE_H_

#include <future>
#include <memory>
#include <optional>

#include "common/replication/member.h"
#include "coord/placement/balancer.h"
#include "coord/placement/roster_watcher.h"
#include "coord/placement/store_watcher.h"
#include "coord/txn/transaction.h"

namespace kestrelfs::coord {

// A coordinator at work, from its recovery to the end of its process or of its time as the primary.
class CoordinatorService final : public replication::Role, private rpc::Service {
 public:
  // `registry` is null under `kestrelfs serve`.
  CoordinatorService(rpc::ServerResources& resources, std::unique_ptr<Journal> journal,
                     replication::Registry* registry, FaultHook faults)
      : state_(resources, std::move(journal), std::move(faults)), registry_(registry) {}
  ~CoordinatorService() override { state_.stop.Stop(); }

  State& state() { return state_; }

  // Takes up the stored map.
  absl::Status Load();
  absl::Status Start(Duration balance_interval);

  bool AwaitRecovery(Duration patience);

  rpc::Service& service() override { return *this; }

 private:
  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming) override;
  uint64_t MapVersion() const override;

  void Recover();
  void KeepUp();
  void Report(MetricsReport& report);
  void Answer(const rpc::Incoming& incoming, const v1::Op& op);
  absl::Status Dispatch(Transaction& txn, Instant deadline);
  absl::Status Administer(const v1::Op& op, Instant deadline, v1::Result& result);

  State state_;
  replication::Registry* const registry_;
  std::promise<void> recovery_;
  std::shared_future<void> recovered_ = recovery_.get_future();
  Migrator migrator_{state_};
  std::optional<Balancer> balancer_;
  std::optional<RosterWatcher> roster_;
  std::optional<StoreWatcher> stores_;
  WorkerPool workers_{kMaxCoordinatorWorkers, kMaxCoordinatorQueue};
  std::optional<Periodic> upkeep_;
  std::optional<Metrics::Source> metrics_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_SERVICE_H_
