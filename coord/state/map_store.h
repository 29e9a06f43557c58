#ifndef KESTRELFS_COORD_STATE_MAP_STORE_H_
#define KESTRELFS_COORD_STATE_MAP_STORE_H_

#include <memory>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "common/base/mutex.h"
#include "common/rpc/cluster.h"
#include "common/security/authority.h"
#include "coord/state/journal.h"

namespace kestrelfs::coord {

// The cluster map: the one place where it is changed, stored and announced. The CoordinatorService
// owns it. Thread-safe.
class MapStore {
 public:
  // `authority` is told of the revocations in each map.
  MapStore(Journal& journal, rpc::Connector& connector, security::Authority& authority)
      : journal_(journal),
        clock_(connector.scheduler()),
        authority_(authority),
        cluster_(connector, authority.credentials()) {}

  // Takes up the stored map, if there is one.
  absl::Status Load();

  // Null before the first map.
  rpc::ViewPtr view() const { return cluster_.view(); }

  // Runs `change` on the map, which is empty at first. If that changes it, stores it under the next
  // version, and hands it to the MNodes and clients. It does not wait for the MNodes.
  absl::Status Update(absl::FunctionRef<absl::Status(v1::ClusterMap&)> change);

  // What gives an MNode the present map.
  v1::Op PushMapOp() const;

 private:
  Journal& journal_;
  const Clock& clock_;
  security::Authority& authority_;
  rpc::Cluster cluster_;
  Mutex update_mutex_;  // Held from reading the map until its successor is stored.
};

// A transaction never waits for a migration, whose next step waits for all transactions.
inline absl::Status BeingMoved() { return Error(EBUSY, "the files are being moved"); }

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_STATE_MAP_STORE_H_
