#include "coord/state.h"

#include "common/log.h"
#include "common/status.h"
#include "common/strings.h"

namespace kestrelfs::coord {

absl::Status State::Insist(std::vector<Addressed> ops,
                           const std::function<void(const rpc::ResultPtr&)>& take) {
  absl::Status logged;
  for (Backoff backoff; !ops.empty();) {
    if (!stop.Sleep(backoff.Next())) return Error(ESHUTDOWN, "the coordinator is stopping");
    const std::vector<rpc::ResultPtr> results = Send(ops, Now() + kDefaultTimeout);
    std::vector<Addressed> failed;
    for (size_t i = 0; i < ops.size(); ++i) {
      if (results[i]->error() == 0) {
        if (take) take(results[i]);
        continue;
      }
      if (logged.ok() && !rpc::IsTransient(*results[i])) {
        logged = rpc::StatusOf(*results[i]);
        Log(Cat("the coordinator keeps trying mnode ", ops[i].group, ": ", logged.message()));
      }
      failed.push_back(std::move(ops[i]));
    }
    ops = std::move(failed);
  }
  return absl::OkStatus();
}

std::vector<Addressed> State::ToEveryGroup(const v1::Op& op) const {
  std::vector<Addressed> ops;
  for (uint32_t group = 0; group < cluster.view()->groups(); ++group) ops.push_back({group, op});
  return ops;
}

absl::Status State::Publish(v1::ClusterMap map) {
  map.set_version(map.version() + 1);
  KFS_RETURN_IF_ERROR(rpc::CheckMap(map));
  KFS_RETURN_IF_ERROR(journal->StoreMap(map));
  return cluster.Adopt(map);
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
