#ifndef KESTRELFS_COORD_COORDINATOR_H_
#define KESTRELFS_COORD_COORDINATOR_H_

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/address.h"
#include "common/base/fault_hook.h"
#include "common/base/limits.h"
#include "common/base/time.h"
#include "common/kv/database.h"
#include "common/replication/machine.h"
#include "common/replication/member.h"
#include "common/threads/periodic.h"
#include "proto/placement.pb.h"

namespace kestrelfs::coord {

// Keeps the cluster map, and runs the operations that span MNodes. Its process owns it, and any
// thread may call it.
class Coordinator {
 public:
  // See ops::BalancePlanner.
  using BalancePlanner = std::function<absl::StatusOr<v1::BalanceDecision>(
      v1::BalanceMemory&, v1::MigrateOp&, const StopSignal&)>;

  struct Options {
    rpc::ServerResources* resources = nullptr;
    kv::Home home;
    Address listen;
    // Addresses, by group and by data node id.
    std::vector<std::string> mnodes;
    std::vector<std::string> stores;
    // The address of an rpc::Router for all the MNodes, if there is one.
    std::string shared;
    FaultHook faults;
    Duration balance_interval = kDefaultBalanceInterval;  // 0 for never.
    std::string storage;
    replication::Machine machine;
    // How long all groups must have been whole before primaries move. 0 for never.
    Duration settle_time = Duration::zero();
    // See ops::BackupAgent. Without it, no schedule of backups runs.
    std::function<absl::Status(bool recover, const StopSignal&)> backup_agent;
    bool recover = false;  // For a new volume, whose bucket has its metadata.
    // See ops::BalancePlannerFactory. Without it, no policy can be chosen to run by itself.
    std::function<absl::StatusOr<BalancePlanner>(const v1::AutoBalanceOp&)> balance_planners;
    // A change locks its parents exclusively, as it would have to without delta records.
    bool exclusive_parents = false;
  };

  static absl::StatusOr<std::unique_ptr<Coordinator>> Start(const Options& options);
  // For a member of a cluster, which has the database and the address. The registry has the
  // servers.
  static kv::Database::Options DatabaseAt(kv::Home home);
  static absl::StatusOr<std::unique_ptr<replication::Role>> StartRole(
      kv::Database& database, replication::Registry& registry, const Options& options);
  // A standby hands out its copy of the cluster map, which says where the primary is.
  static bool StandIn(kv::Database& database, const v1::Op& op, v1::Result& result);

  virtual ~Coordinator() = default;

  // Waits until every MNode has the map and all that a crash left half done is settled. Returns
  // false if that takes longer than `patience`.
  virtual bool AwaitRecovery(Duration patience) = 0;

  // Whether the metadata has yet to come back from the bucket.
  virtual bool IsRecovering() = 0;

  virtual std::string address() const = 0;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_COORDINATOR_H_
