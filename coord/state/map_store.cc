#include "coord/state/map_store.h"

#include <algorithm>

#include "common/base/status.h"
#include "common/rules/cluster_layout.h"

namespace kestrelfs::coord {

absl::Status MapStore::Load() {
  KFS_ASSIGN_OR_RETURN(const v1::ClusterMap map, journal_.LoadMap());
  authority_.Adopt(map.revoked());
  return map.version() == 0 ? absl::OkStatus() : cluster_.Adopt(map);
}

absl::Status MapStore::Update(absl::FunctionRef<absl::Status(v1::ClusterMap&)> change) {
  const MutexLock lock(update_mutex_);
  const rpc::ViewPtr before = cluster_.view();
  v1::ClusterMap map = before == nullptr ? v1::ClusterMap() : before->map();
  KFS_RETURN_IF_ERROR(change(map));
  // A standby may have handed out a map that never committed, so no start reuses a version.
  const uint64_t least = map.has_coordinator() ? journal_.epoch() << 32 : 0;
  if (before != nullptr && map.version() >= least &&
      map.SerializeAsString() == before->map().SerializeAsString()) {
    return absl::OkStatus();
  }
  map.set_version(std::max(map.version() + 1, least));
  KFS_RETURN_IF_ERROR(rules::CheckMap(map));
  KFS_RETURN_IF_ERROR(journal_.StoreMap(map));
  KFS_RETURN_IF_ERROR(cluster_.Adopt(map));
  authority_.Adopt(map.revoked());
  const rpc::ViewPtr view = cluster_.view();
  const v1::Op push = PushMapOp();
  for (uint32_t group = 0; group < view->groups(); ++group)
    view->mnode(group).Notify(push, clock_.Now() + std::chrono::seconds(2));
  return absl::OkStatus();
}

v1::Op MapStore::PushMapOp() const {
  v1::Op op;
  *op.mutable_push_map()->mutable_map() = cluster_.view()->map();
  return op;
}

}  // namespace kestrelfs::coord
