#include "coord/state/mnode_client.h"

#include <numeric>

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/records.h"

namespace kestrelfs::coord {

absl::StatusOr<std::vector<rpc::ResultPtr>> MNodeClient::SendUntilDone(std::vector<Addressed> ops) {
  std::vector<rpc::ResultPtr> successes(ops.size());
  std::vector<size_t> indices(ops.size());
  std::iota(indices.begin(), indices.end(), 0);
  FailureLog failures;
  for (Backoff backoff; !ops.empty();) {
    if (!stop_.Sleep(backoff.Next())) return Error(ESHUTDOWN, "the coordinator is stopping");
    const std::vector<rpc::ResultPtr> results = Send(ops, clock_.Now() + kDefaultTimeout);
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

absl::StatusOr<std::vector<rpc::ResultPtr>> MNodeClient::Broadcast(const v1::Op& op,
                                                                   Instant deadline) {
  std::vector<rpc::ResultPtr> results = Send(ToEveryGroup(op), deadline);
  KFS_RETURN_IF_ERROR(FirstRefusal(results));
  return results;
}

std::vector<Addressed> MNodeClient::ToEveryGroup(const v1::Op& op) const {
  std::vector<Addressed> ops;
  for (uint32_t group = 0; group < maps_.view()->groups(); ++group) ops.push_back({group, op});
  return ops;
}

rpc::ResultPtr MNodeClient::LookUp(KeyView key, Instant deadline) {
  const rpc::ViewPtr view = maps_.view();
  if (view->IsMoving(key)) return rpc::SharedFailure(BeingMoved(), v1::Result::RETRY);
  v1::Op op;
  rules::SetKey(key, *op.mutable_lookup()->mutable_key());
  return rpc::Call(view->mnode(view->Owner(key)), op, deadline, &stop_);
}

}  // namespace kestrelfs::coord
