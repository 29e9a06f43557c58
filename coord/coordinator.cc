#include "coord/coordinator.h"

#include <future>
#include <optional>

#include "common/log.h"
#include "common/strings.h"
#include "coord/ops/ops.h"
#include "coord/worker_pool.h"
#include "rpc/server.h"

namespace kestrelfs::coord {

namespace {

constexpr std::chrono::milliseconds kFenceInterval{500};

absl::Status RunTransaction(State& state, Transaction& txn, absl::Status (*run)(Transaction&)) {
  const v1::Op& op = txn.op();
  auto replay = [&]() -> absl::StatusOr<bool> {
    return op.has_id() ? state.journal->Replay(op.id(), txn.result()) : false;
  };
  KFS_ASSIGN_OR_RETURN(bool answered, replay());
  if (answered) return absl::OkStatus();
  absl::Status status = run(txn);
  // It may have failed because a duplicate, ahead of it in the queue, succeeded.
  if (!status.ok()) {
    KFS_ASSIGN_OR_RETURN(answered, replay());
  }
  return answered ? absl::OkStatus() : status;
}

absl::Status Dispatch(State& state, Transaction& txn, Instant deadline) {
  const v1::Op& op = txn.op();
  if (op.has_recall()) return state.journal->Recall(op.id(), txn.result());
  const auto run = op.has_rename()     ? ops::Rename
                   : op.has_rmdir()    ? ops::Rmdir
                   : op.has_set_attr() ? ops::SetAttr
                   : op.has_link()     ? ops::Link
                   : op.has_unlink()   ? ops::Unlink
                                       : nullptr;
  if (run == nullptr && !op.has_set_exception())
    return Error(ENOSYS, "the coordinator does not offer this operation");
  if (!op.has_credentials()) return Error(EINVAL, "the operation needs credentials");
  if (op.has_set_exception()) return ops::SetException(state, op, deadline);
  return RunTransaction(state, txn, run);
}

class RunningCoordinator final : public Coordinator, private rpc::Service {
 public:
  RunningCoordinator(std::unique_ptr<Journal> journal, const FaultHook& faults)
      : state_(std::move(journal), faults) {}

  ~RunningCoordinator() override {
    server_.reset();
    state_.stop.Stop();
  }

  absl::Status Serve(const Options& options) {
    KFS_RETURN_IF_ERROR(PublishAddresses(options));
    // Taken before any request can arrive, so that all of them queue behind the recovery.
    auto ticket = std::make_shared<LockTable::Ticket>(state_.locks, WholeNamespace());
    workers_.Run([this, ticket = std::move(ticket)] { Recover(); });
    rpc::Service& service = *this;
    KFS_ASSIGN_OR_RETURN(
        server_, rpc::Server::Start({options.listen, rpc::kCoordinatorMethod, options.home.volume},
                                    service));
    upkeep_.emplace(kFenceInterval, [this](const StopSignal&) { KeepUp(); });
    return absl::OkStatus();
  }

  bool AwaitRecovery(Duration patience) override {
    return recovered_.wait_for(patience) == std::future_status::ready;
  }

  std::string address() const override { return server_->address(); }

 private:
  absl::Status PublishAddresses(const Options& options) {
    KFS_ASSIGN_OR_RETURN(v1::ClusterMap map, state_.journal->LoadMap());
    if (map.version() == 0) {
      const std::vector<uint32_t> slots = DealSlots(options.mnodes.size());
      map.set_volume(options.home.volume);
      map.mutable_slots()->Add(slots.begin(), slots.end());
    } else if (static_cast<size_t>(map.groups_size()) != options.mnodes.size()) {
      return Error(EINVAL, Cat("the volume has ", map.groups_size(), " MNode groups"));
    }
    map.clear_groups();
    map.clear_stores();
    for (const std::string& address : options.mnodes) {
      v1::ClusterMap::Group& group = *map.add_groups();
      group.set_primary(address);
      group.set_shared(options.shared);
    }
    for (const std::string& address : options.stores) {
      v1::ClusterMap::Store& store = *map.add_stores();
      store.set_id(map.stores_size() - 1);
      store.set_address(address);
    }
    return state_.Publish(std::move(map));
  }

  void Recover() {
    absl::Status status = state_.Insist(state_.ToEveryGroup(state_.PushMapOp()));
    for (const auto& [transaction, decision] : state_.journal->unfinished()) {
      if (status.ok()) status = ApplyDecision(state_, transaction, decision);
    }
    if (status.ok()) status = state_.Insist(state_.ToEveryGroup(state_.FenceOp()));
    if (status.ok()) status = ops::FinishMove(state_);
    if (status.ok()) recovery_.set_value();
  }

  void KeepUp() {
    const rpc::ViewPtr view = state_.cluster.view();
    const v1::Op fence = state_.FenceOp();
    for (uint32_t group = 0; group < view->groups(); ++group) {
      view->mnode(group).Notify(fence, Now() + 4 * kFenceInterval);
    }
    // What this cannot drop now, it drops on a later round.
    state_.journal->Tidy().IgnoreError();
  }

  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming) override {
    rpc::ReplyStream& stream = *incoming->stream;
    for (const v1::Op& op : incoming->request->ops()) {
      if (op.has_get_map()) {
        v1::Result result;
        *result.mutable_map() = state_.cluster.view()->map();
        stream.Add(op.tag(), result);
      } else if (!workers_.Run([this, incoming, &op] { Answer(*incoming, op); })) {
        stream.Add(op.tag(),
                   rpc::Failure(Error(EBUSY, "too many changes are queued"), v1::Result::RETRY));
      }
    }
    stream.Flush();
  }

  void Answer(const rpc::Incoming& incoming, const v1::Op& op) {
    v1::Result result;
    const Instant deadline = rpc::DeadlineOf(op, incoming.received);
    Transaction txn(state_, op, deadline, result);
    const absl::Status status = Dispatch(state_, txn, deadline);
    // Only an operation that has changed nothing, or is safe to repeat, ends this way.
    if (ErrorNumber(status) == ESHUTDOWN) result.set_advice(v1::Result::RETRY);
    incoming.stream->Add(op.tag(), status.ok() ? result : rpc::Failure(status, result.advice()));
    incoming.stream->Flush();
  }

  uint64_t MapVersion() const override { return state_.cluster.view()->map().version(); }

  State state_;
  std::promise<void> recovery_;
  std::shared_future<void> recovered_ = recovery_.get_future();
  WorkerPool workers_{kMaxCoordinatorWorkers, kMaxCoordinatorQueue};
  std::optional<Periodic> upkeep_;
  std::unique_ptr<rpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Coordinator>> Coordinator::Start(const Options& options) {
  KFS_ASSIGN_OR_RETURN(auto journal, Journal::Open(options.home));
  auto coordinator = std::make_unique<RunningCoordinator>(std::move(journal), options.faults);
  KFS_RETURN_IF_ERROR(coordinator->Serve(options));
  return coordinator;
}

}  // namespace kestrelfs::coord
