#ifndef KESTRELFS_COORD_OPS_RESIZE_H_
#define KESTRELFS_COORD_OPS_RESIZE_H_

#include "common/replication/registry.h"
#include "coord/placement/migrator.h"
#include "coord/state/journal.h"
#include "coord/state/map_store.h"

namespace kestrelfs::coord::ops {

// Changes the number of MNode groups. The CoordinatorService owns it. It has no state, and its
// workers call it.
class Resizer {
 public:
  // `registry` is null under `kestrelfs serve`.
  Resizer(const MapStore& maps, Journal& journal, Migrator& migrator,
          replication::Registry* registry, rpc::Connector& connector,
          security::ChannelCredentialsPtr credentials, StopSignal& stop)
      : maps_(maps),
        journal_(journal),
        migrator_(migrator),
        registry_(registry),
        connector_(connector),
        clock_(connector.scheduler()),
        credentials_(std::move(credentials)),
        stop_(stop) {}

  // Returns once the migration has started. It is safe to repeat, and EBUSY means to try again.
  absl::Status Resize(uint32_t groups, Instant deadline);

 private:
  absl::StatusOr<v1::ClusterMap::Group> FindRecruit(uint32_t group, Instant deadline);

  const MapStore& maps_;
  Journal& journal_;
  Migrator& migrator_;
  replication::Registry* const registry_;
  rpc::Connector& connector_;
  const Clock& clock_;
  const security::ChannelCredentialsPtr credentials_;
  StopSignal& stop_;
};

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_RESIZE_H_
