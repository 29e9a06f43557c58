#include "common/replication/log_shipper.h"

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/rpc/round.h"

namespace kestrelfs::replication {

namespace {

// Takes the answer to one heartbeat, on the connector's thread. It may outlive its log shipper.
class LeaseSink : public rpc::ResultSink {
 public:
  LeaseSink(std::shared_ptr<Quorum> quorum, uint64_t member, Instant asked)
      : quorum_(std::move(quorum)), member_(member), asked_(asked) {}

  void Deliver(size_t, rpc::ResultPtr result) override {
    if (result->error() == 0) quorum_->NoteLease(member_, asked_);
    if (result->error() == ECONNREFUSED) quorum_->NoteGone(member_);
    if (result->error() == EKEYEXPIRED) quorum_->Depose(rpc::StatusOf(*result));
  }

 private:
  const std::shared_ptr<Quorum> quorum_;
  const uint64_t member_;
  const Instant asked_;
};

}  // namespace

LogShipper::LogShipper(const MemberContext& context, uint64_t epoch, v1::Membership::Member member,
                       std::shared_ptr<Quorum> quorum)
    : context_(context),
      epoch_(epoch),
      member_(std::move(member)),
      quorum_(std::move(quorum)),
      transactions_(context.connector, context.TargetOf(member_)),
      heartbeats_(context.connector, context.TargetOf(member_)),
      stop_(context.scheduler),
      pulse_(context.scheduler, context.heartbeat(),
             [this](const StopSignal&) { SendHeartbeat(); }),
      thread_(context.scheduler.Start([this] { Run(); })) {
  quorum_->SetChannel(member_.id(), &transactions_);
  SendHeartbeat();
}

LogShipper::~LogShipper() {
  quorum_->SetChannel(member_.id(), nullptr);
  stop_.Stop();
}

void LogShipper::SendHeartbeat() {
  if (!quorum_->deposed().ok()) return;
  const bool granting = !quorum_->standing_aside;
  v1::Op op = ReplicateOpFor(member_.id(), epoch_,
                             granting ? v1::ReplicateOp::HEARTBEAT : v1::ReplicateOp::PROBE);
  op.mutable_replicate()->set_lease_ms(
      std::chrono::ceil<std::chrono::milliseconds>(context_.term()).count());
  const rpc::IndexedOp only{0, &op};
  heartbeats_.Send({&only, 1},
                   std::make_shared<LeaseSink>(quorum_, member_.id(),
                                               granting ? context_.scheduler.Now() : Instant()),
                   context_.scheduler.Now() + context_.lease());
}

void LogShipper::Run() {
  FailureLog failures;
  do {
    if (quorum_->IsSilent(member_.id())) continue;
    const absl::Status status = RunSession();
    quorum_->NoteHas(member_.id(), std::nullopt);
    if (ErrorNumber(status) == ERANGE) quorum_->Depose(status);
    if (!stop_.stopped()) failures.Note(Cat(NameOf(context_.group), " cannot replicate"), status);
  } while (stop_.Sleep(context_.heartbeat()) && quorum_->deposed().ok());
}

absl::Status LogShipper::RunSession() {
  session_ = context_.scheduler.RandomId();
  KFS_ASSIGN_OR_RETURN(const rpc::ResultPtr hello, Call(v1::ReplicateOp::HELLO, {}));
  KFS_ASSIGN_OR_RETURN(CatchUp plan, CatchUp::From(context_.database, hello->tail(),
                                                   quorum_->Counted().contains(member_.id())));
  KFS_RETURN_IF_ERROR(BringLevel(std::move(plan)));
  while (!stop_.stopped()) {
    const std::optional<Quorum::Work> work = quorum_->Next(member_.id());
    if (!work) continue;
    if (work->parts == nullptr) {
      KFS_RETURN_IF_ERROR(BringLevel({context_.database, work->index}));
      continue;
    }
    // One that has not taken it early, as the first release does not, gets all of it now.
    if (work->early.answer != nullptr && Await(*work->early.answer).ok()) {
      v1::ReplicateOp named;
      named.set_early(work->early.name);
      KFS_RETURN_IF_ERROR(Call(v1::ReplicateOp::WRITE, named).status());
    } else {
      KFS_RETURN_IF_ERROR(Send(*work->parts));
    }
    quorum_->NoteHas(member_.id(), work->index + 1);
  }
  return absl::OkStatus();
}

absl::Status LogShipper::BringLevel(CatchUp plan) {
  for (;;) {
    KFS_ASSIGN_OR_RETURN(const CatchUp::Step step, plan.Next());
    if (step.parts.back().wipe())
      Log(Cat(NameOf(context_.group), " sends a snapshot to ", Printable(address())));
    KFS_RETURN_IF_ERROR(Send(step.parts));
    if (!step.index) continue;
    quorum_->NoteHas(member_.id(), step.index);
    return absl::OkStatus();
  }
}

absl::Status LogShipper::Send(const Parts& parts) {
  for (const v1::ReplicateOp& part : parts)
    KFS_RETURN_IF_ERROR(Call(v1::ReplicateOp::WRITE, part).status());
  return absl::OkStatus();
}

absl::StatusOr<rpc::ResultPtr> LogShipper::Call(v1::ReplicateOp::Kind kind,
                                                const v1::ReplicateOp& fields) {
  if (stop_.stopped()) return Error(ESHUTDOWN);
  v1::Op op = ReplicateOpFor(member_.id(), epoch_, kind);
  op.mutable_replicate()->MergeFrom(fields);
  op.mutable_replicate()->set_session(session_);
  const auto answer = std::make_shared<rpc::ResultCollector>(context_.scheduler, 1);
  const rpc::IndexedOp only{0, &op};
  transactions_.Send({&only, 1}, answer, context_.scheduler.Now() + kDefaultTimeout);
  return Await(*answer);
}

absl::StatusOr<rpc::ResultPtr> LogShipper::Await(rpc::ResultCollector& answer) {
  // A slow disk gets its time, and a follower that has gone does not.
  do {
    if (const auto results = answer.WaitUntil(context_.scheduler.Now() + kInterruptPeriod)) {
      KFS_RETURN_IF_ERROR(rpc::StatusOf(*results->front()));
      return results->front();
    }
    if (stop_.stopped()) return Error(ESHUTDOWN);
  } while (!quorum_->IsSilent(member_.id()));
  transactions_.Reconnect();
  return Error(ETIMEDOUT, Cat(Printable(address()), " is silent"));
}

}  // namespace kestrelfs::replication
