#include "coord/state/mnode_client.h"

#include <numeric>

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/cluster_layout.h"

namespace kestrelfs::coord {

absl::StatusOr<std::vector<rpc::ResultPtr>> State::Insist(std::vector<Addressed> ops) {
  std::vector<rpc::ResultPtr> successes(ops.size());
  std::vector<size_t> indices(ops.size());
  std::iota(indices.begin(), indices.end(), 0);
  FailureLog failures;
  for (Backoff backoff; !ops.empty();) {
    if (!stop.Sleep(backoff.Next())) return Error(ESHUTDOWN, "the coordinator is stopping");
    const std::vector<rpc::ResultPtr> results = Send(ops, Now() + kDefaultTimeout);
    std::vector<Addressed> failed;
    for (size_t i = 0; i < ops.size(); ++i) {
      if (results[i]->error() == 0) {
        successes[indices[i]] = results[i];
        continue;
      }
      if (failed.empty() && !rpc::IsTransient(*results[i]))
        failures.Note(Cat("the coordinator keeps trying mnode ", ops[i].group),
                      rpc::StatusOf(*results[i]));
      indices[failed.size()] = indices[i];
      failed.push_back(std::move(ops[i]));
    }
    ops = std::move(failed);
  }
  return successes;
}

absl::Status FirstRefusal(const std::vector<rpc::ResultPtr>& results) {
  for (const rpc::ResultPtr& result : results) {
    const absl::Status status = rpc::StatusOf(*result);
    KFS_RETURN_IF_ERROR(rpc::IsTransient(*result) ? Error(EBUSY, FromAbsl(status.message()))
                                                  : status);
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<rpc::ResultPtr>> State::Broadcast(const v1::Op& op, Instant deadline) {
  std::vector<rpc::ResultPtr> results = Send(ToEveryGroup(op), deadline);
  KFS_RETURN_IF_ERROR(FirstRefusal(results));
  return results;
}

std::vector<Addressed> State::ToEveryGroup(const v1::Op& op) const {
  std::vector<Addressed> ops;
  for (uint32_t group = 0; group < cluster.view()->groups(); ++group) ops.push_back({group, op});
  return ops;
}

absl::Status State::Amend(absl::FunctionRef<absl::Status(v1::ClusterMap&)> change) {
  const std::lock_guard lock(map_mutex);
  const rpc::ViewPtr before = cluster.view();
  v1::ClusterMap map = before == nullptr ? v1::ClusterMap() : before->map();
  KFS_RETURN_IF_ERROR(change(map));
  // A standby may have handed out a map that never committed, so no start reuses a version.
  const uint64_t least = map.has_coordinator() ? journal->epoch() << 32 : 0;
  if (before != nullptr && map.version() >= least &&
      map.SerializeAsString() == before->map().SerializeAsString()) {
    return absl::OkStatus();
  }
  map.set_version(std::max(map.version() + 1, least));
  KFS_RETURN_IF_ERROR(rules::CheckMap(map));
  KFS_RETURN_IF_ERROR(journal->StoreMap(map));
  KFS_RETURN_IF_ERROR(cluster.Adopt(map));
  resources.authority.Adopt(map.revoked());
  const rpc::ViewPtr view = cluster.view();
  const v1::Op push = PushMapOp();
  for (uint32_t group = 0; group < view->groups(); ++group)
    view->mnode(group).Notify(push, Now() + std::chrono::seconds(2));
  return absl::OkStatus();
}

absl::Status State::Exclusively(absl::FunctionRef<absl::Status()> step) {
  LockTable::Ticket ticket(locks, WholeNamespace());
  // All later transactions queue behind it meanwhile.
  if (!ticket.Await(Now() + std::chrono::seconds(1)))
    return Error(EBUSY, "still waiting for other changes");
  // A transaction in doubt has left locks on the keys' present owners.
  if (journal->Fence().active_size() > 0) return Error(EIO, "the coordinator needs a restart");
  return step();
}

v1::Op State::PushMapOp() const {
  v1::Op op;
  *op.mutable_push_map()->mutable_map() = cluster.view()->map();
  return op;
}

v1::Op State::FenceOp() const {
  v1::Op op;
  *op.mutable_fence() = journal->Fence();
  return op;
}

}  // namespace kestrelfs::coord
