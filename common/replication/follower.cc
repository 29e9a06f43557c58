#include "common/replication/follower.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/strings.h"

namespace kestrelfs::replication {

namespace {

void Respond(const rpc::Incoming& incoming, const v1::Op& op, const absl::Status& status,
             const v1::Result& result = {}) {
  incoming.Answer(op, status.ok() ? result : rpc::Failure(status));
  incoming.stream->Flush();
}

}  // namespace

Follower::Follower(const MemberContext& context, uint64_t epoch)
    : context_(context),
      epoch_(epoch),
      queue_(context.scheduler, kMaxMembers, 1, [this](std::vector<Queued>& batch) {
        const Queued& queued = batch.front();
        v1::Result result;
        const absl::Status status = Apply(queued.op->replicate(), result);
        Respond(*queued.incoming, *queued.op, status, result);
      }) {}

void Follower::Handle(const std::shared_ptr<const rpc::Incoming>& incoming, const v1::Op& op) {
  const v1::ReplicateOp& message = op.replicate();
  if (message.member() != context_.id) {
    Respond(*incoming, op, Error(ESTALE, "another replica now has this address"));
  } else if (message.kind() == v1::ReplicateOp::PROBE) {
    v1::Result result;
    const absl::Status vote = Vote(result);
    Respond(*incoming, op, vote, result);
  } else if (message.kind() == v1::ReplicateOp::HEARTBEAT) {
    Respond(*incoming, op, Admit(message));
  } else if (message.kind() == v1::ReplicateOp::EARLY) {
    Respond(*incoming, op, KeepEarly(message));
  } else if (!queue_.Push({incoming, &op})) {
    Respond(*incoming, op, Error(EBUSY, "the replica's disk is behind"));
  }
}

// Two members that reach this one, but not each other, would otherwise depose each other for good.
absl::Status Follower::Vote(v1::Result& result) {
  const MutexLock lock(mutex_);
  if (!leading_) result.set_left_epoch(led_epoch_);
  return context_.scheduler.Now() - last_heartbeat_ < context_.eviction()
             ? Error(EBUSY, "it has a primary")
             : absl::OkStatus();
}

absl::Status Follower::Admit(const v1::ReplicateOp& op) {
  const MutexLock lock(mutex_);
  if (op.epoch() < epoch_) return Error(EKEYEXPIRED, "another replica has taken over");
  epoch_ = op.epoch();
  if (leading_) return Error(EBUSY, "the replica is stepping down");
  if (op.kind() != v1::ReplicateOp::HEARTBEAT) return absl::OkStatus();
  heard_ = last_heartbeat_ = context_.scheduler.Now();
  const Duration term =
      op.lease_ms() == 0 ? context_.lease() : std::chrono::milliseconds(op.lease_ms());
  // An eighth longer, in case this clock is the faster.
  granted_until_ = std::max(granted_until_, heard_ + term + term / 8);
  return absl::OkStatus();
}

absl::Status Follower::KeepEarly(const v1::ReplicateOp& op) {
  KFS_RETURN_IF_ERROR(Admit(op));
  v1::ReplicateOp copy = op;
  const MutexLock lock(mutex_);
  if (early_.size() == 2) early_.pop_front();
  early_.push_back(std::move(copy));
  return absl::OkStatus();
}

absl::StatusOr<v1::ReplicateOp> Follower::TakeEarly(uint64_t name) {
  const MutexLock lock(mutex_);
  const auto found = std::ranges::find(early_, name, &v1::ReplicateOp::early);
  if (found == early_.end()) return Error(ESTALE, "the replica has not kept that transaction");
  v1::ReplicateOp changes = std::move(*found);
  early_.erase(found);
  return changes;
}

void Follower::NotePrimaryGone(uint64_t epoch) {
  const MutexLock lock(mutex_);
  if (epoch != epoch_) return;
  heard_ = last_heartbeat_ = std::min(heard_, context_.scheduler.Now() - context_.takeover());
}

absl::Status Follower::Apply(const v1::ReplicateOp& op, v1::Result& result) {
  const MutexLock lock(apply_mutex_);
  KFS_RETURN_IF_ERROR(Admit(op));
  if (op.kind() == v1::ReplicateOp::HELLO) {
    session_ = op.session();
    parts_.clear();
    part_bytes_ = 0;
    // A write, since that also settles a commit that a failed disk has left undecided.
    return context_.database.WriteLocally([&](kv::Transaction& txn) {
      KFS_ASSIGN_OR_RETURN(*result.mutable_tail(), ReadTail(txn));
      return absl::OkStatus();
    });
  }
  if (op.kind() != v1::ReplicateOp::WRITE) return Error(ENOSYS);
  if (op.session() != session_ || session_ == 0) return Error(ESTALE, "the session is over");
  part_bytes_ += op.ByteSizeLong();
  if (part_bytes_ > kMaxReplicatedBytes) return Error(EMSGSIZE);
  KFS_ASSIGN_OR_RETURN(v1::ReplicateOp part, op.early() == 0 ? op : TakeEarly(op.early()));
  parts_.push_back(std::move(part));
  if (op.more()) return absl::OkStatus();
  part_bytes_ = 0;
  return ApplyParts(std::exchange(parts_, {}), context_.database);
}

void Follower::Learn(uint64_t epoch) {
  const MutexLock lock(mutex_);
  if (epoch > epoch_) heard_ = context_.scheduler.Now();
  epoch_ = std::max(epoch_, epoch);
}

uint64_t Follower::epoch() {
  const MutexLock lock(mutex_);
  return epoch_;
}

Duration Follower::Silence() {
  const MutexLock lock(mutex_);
  return context_.scheduler.Now() - heard_;
}

Instant Follower::Lead(uint64_t epoch) {
  const MutexLock applying(apply_mutex_);
  const MutexLock lock(mutex_);
  epoch_ = std::max(epoch_, epoch);
  leading_ = true;
  led_epoch_ = epoch;
  session_ = 0;
  return granted_until_;
}

void Follower::Follow() {
  const MutexLock lock(mutex_);
  leading_ = false;
  heard_ = context_.scheduler.Now();
}

}  // namespace kestrelfs::replication
