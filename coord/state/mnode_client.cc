#include "coord/state/mnode_client.h"

#include <numeric>

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/records.h"

namespace kestrelfs::coord {

// Takes the answers to one round of probes, on the connector's thread.
class MNodeClient::Pulse final : public rpc::ResultSink {
 public:
  Pulse(const MNodeClient& client, const rpc::ViewPtr& view)
      : silent_(client.silent_), view_(view) {}

  // A group that refuses is no trouble, since it refuses the other calls as quickly.
  void Deliver(size_t group, rpc::ResultPtr result) override {
    const bool silent = result->error() == ETIMEDOUT;
    (*silent_)[group] = silent;
    if (const rpc::ViewPtr view = view_.lock(); silent && view != nullptr)
      view->mnode(group).Reconnect();
  }

 private:
  const std::shared_ptr<std::array<std::atomic<bool>, kMaxGroups>> silent_;
  const std::weak_ptr<const rpc::ClusterView> view_;
};

void MNodeClient::Probe() {
  constexpr std::chrono::seconds kPatience{2};
  const rpc::ViewPtr view = maps_.view();
  const auto pulse = std::make_shared<Pulse>(*this, view);
  v1::Op op;
  op.mutable_get_map()->set_known_volume(view->map().volume());
  op.mutable_get_map()->set_known_version(view->map().version());
  for (uint32_t group = 0; group < view->groups(); ++group) {
    // On a stream that a backlog of steps cannot hold up.
    const rpc::IndexedOp only{group, &op};
    view->lookups(group).Send({&only, 1}, pulse, clock_.Now() + kPatience);
  }
}

rpc::ResultPtr MNodeClient::RefusalFor(uint32_t group) const {
  if (group >= kMaxGroups || !(*silent_)[group]) return nullptr;
  return rpc::SharedFailure(Error(ETIMEDOUT, Cat("mnode group ", group, " does not answer")),
                            v1::Result::RETRY);
}

std::vector<rpc::ResultPtr> MNodeClient::Send(std::vector<Addressed> ops, Instant deadline) {
  std::vector<rpc::ResultPtr> results;
  std::vector<Addressed> sent;
  for (Addressed& item : ops) {
    if (results.emplace_back(RefusalFor(item.group)) == nullptr) sent.push_back(std::move(item));
  }
  std::vector<rpc::ResultPtr> answers = batcher_.Send(std::move(sent), deadline, stop_);
  auto next = answers.begin();
  for (rpc::ResultPtr& result : results) {
    if (result == nullptr) result = std::move(*next++);
  }
  return results;
}

absl::Status MNodeClient::CheckAllAnswer() const {
  for (uint32_t group = 0; group < maps_.view()->groups(); ++group) {
    if (const rpc::ResultPtr refusal = RefusalFor(group)) return rpc::StatusOf(*refusal);
  }
  return absl::OkStatus();
}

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
  if (rpc::ResultPtr refusal = RefusalFor(view->Owner(key))) return refusal;
  v1::Op op;
  rules::SetKey(key, *op.mutable_lookup()->mutable_key());
  return rpc::Call(view->mnode(view->Owner(key)), op, deadline, &stop_);
}

}  // namespace kestrelfs::coord
