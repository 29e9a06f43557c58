#include "common/replication/primary.h"

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/security/token.h"

namespace kestrelfs::replication {

namespace {

constexpr std::chrono::seconds kDiskPatience{10};

}  // namespace

Primary::Primary(const MemberContext& context, VersionedMembership known, uint64_t index,
                 Instant not_before)
    : context_(context),
      epoch_(known.membership.epoch()),
      not_before_(not_before),
      quorum_(std::make_shared<Quorum>(context, index, context.Majority(known.membership))),
      next_stamp_(context.scheduler.RandomId()),
      known_(std::move(known)) {
  MatchShippers();
}

bool Primary::Establish() {
  context_.scheduler.SleepUntil(not_before_);
  if (!quorum_->AwaitLevel()) return false;
  // After this, no member can lead that still has a transaction which this one lacks.
  const absl::Status stored =
      context_.database.WriteLocally([this](kv::Transaction& txn) { return Stamp(txn, {}); });
  if (!stored.ok()) {
    Depose(stored);
    return false;
  }
  quorum_->Advance();
  if (!quorum_->AwaitLevel()) return false;
  quorum_->StartServing();
  return true;
}

void Primary::Report(const MetricsReport::Labels& labels, MetricsReport& report) {
  report.health.Update(CheckServing());
  report.Gauge("replicas_in_sync", "With the primary", labels, quorum_->Counted().size() + 1);
  report.Gauge("replicas_wanted", "As init was told", labels, context_.settings.replicas());
  for (const auto& [id, lag] : quorum_->Lags()) {
    MetricsReport::Labels own = labels;
    own.emplace_back("replica", security::IdText(id));
    report.Gauge("replica_lag", "Committed transactions that a follower is not known to have", own,
                 lag);
  }
}

void Primary::MatchShippers() {
  for (const v1::Membership::Member& member : known_.membership.members()) {
    std::unique_ptr<LogShipper>& shipper = shippers_[member.id()];
    if (member.id() == context_.id ||
        (shipper != nullptr && shipper->address() == member.address()))
      continue;
    shipper.reset();
    quorum_->Add(member.id(), member.in_sync());
    shipper = std::make_unique<LogShipper>(context_, epoch_, member, quorum_);
  }
  for (const v1::Membership::Member& member : known_.membership.members()) {
    if (member.id() != context_.id) quorum_->SetLearner(member.id(), member.learner());
  }
  const Quorum::Members counted = quorum_->Counted();
  for (auto next = shippers_.begin(); next != shippers_.end();) {
    const uint64_t id = next++->first;
    if (FindMember(known_.membership, id) != nullptr || counted.contains(id)) continue;
    shippers_.erase(id);
    quorum_->Remove(id);
  }
}

absl::Status Primary::Tend() {
  const Quorum::Members counted = quorum_->Counted();
  if (!counted.empty() &&
      storing_since_.load() <
          context_.scheduler.Now() - std::max<Duration>(kDiskPatience, context_.takeover()))
    Depose(Error(EIO, "the disk hangs"));
  // It has lost a follower and etcd, but the others may have neither problem.
  const Quorum::Members silent = quorum_->Silent();
  quorum_->standing_aside =
      context_.scheduler.Now() - read_ > 2 * context_.takeover() &&
      std::ranges::any_of(counted, [&](uint64_t id) { return silent.contains(id); });
  if (quorum_->Fit() == counted && context_.scheduler.Now() - read_ < 3 * context_.heartbeat())
    return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(known_, context_.registry.Read(context_.group));
  read_ = context_.scheduler.Now();
  if (known_.membership.epoch() != epoch_) {
    Depose(Error(EKEYEXPIRED, "another replica has taken over"));
    return absl::OkStatus();
  }
  MatchShippers();
  if (const uint64_t heir = known_.membership.successor();
      counted.contains(heir) && quorum_->Fit() == counted && CheckServing().ok()) {
    Depose(Error(EREMOTE, "it gives way, so that the primaries spread over the machines"));
    return absl::OkStatus();
  }
  // A new member could take over at once, knowing nothing of the predecessor's lease.
  return context_.scheduler.Now() < not_before_ ? absl::OkStatus() : UpdateInSync();
}

absl::Status Primary::UpdateInSync() {
  Quorum::Members kept = quorum_->CountFit();
  const Quorum::Members counted = quorum_->Counted();
  if (kept.size() + 1 < context_.Majority(known_.membership)) kept = counted;

  v1::Membership wanted = known_.membership;
  wanted.clear_members();
  wanted.clear_successor();
  const Quorum::Members silent = quorum_->Silent();
  const bool complete = kept.size() + 1 >= context_.settings.replicas();
  for (v1::Membership::Member member : known_.membership.members()) {
    member.set_in_sync(member.id() == context_.id || kept.contains(member.id()));
    // One that has been replaced is forgotten. It registers again if it comes back.
    if (member.in_sync() || !complete || !silent.contains(member.id()))
      *wanted.add_members() = member;
  }
  // Even a swap that changes nothing rules out an earlier one that got no answer.
  if (kept == counted && wanted.SerializeAsString() == known_.membership.SerializeAsString())
    return absl::OkStatus();
  const absl::Status status = context_.registry.Swap(context_.group, known_, std::move(wanted));
  if (!status.ok()) return ErrorNumber(status) == EAGAIN ? absl::OkStatus() : status;
  quorum_->CountOnly(kept);
  quorum_->SetMajority(context_.Majority(known_.membership));
  Log(Cat(NameOf(context_.group), " has ", kept.size() + 1, " of ", context_.settings.replicas(),
          " replicas in sync"));
  return absl::OkStatus();
}

absl::Status Primary::Stamp(kv::Transaction& txn, const kv::Changes& staged) {
  // A snapshot would start again and again if the history did not outlast its steps.
  const size_t spare = quorum_->HasStraggler() ? kDefaultHistoryBytes : 0;
  return ExtendHistory(txn, staged, next_stamp_++, context_.history_bytes + spare);
}

absl::Status Primary::Ship(const kv::Changes& staged) {
  if (!quorum_->Ship(next_parts_.empty() ? CutIntoParts(staged) : std::exchange(next_parts_, {})))
    return quorum_->CheckServing();
  storing_since_ = context_.scheduler.Now();
  return absl::OkStatus();
}

void Primary::ShipEarly(const kv::Changes& next) {
  next_parts_ = CutIntoParts(next);
  if (next_parts_.size() > kMaxEarlyBytes / kMessageTargetBytes) return;
  v1::Op op = ReplicateOpFor(0, epoch_, v1::ReplicateOp::EARLY);
  op.mutable_replicate()->set_early(context_.scheduler.RandomId());
  for (const v1::ReplicateOp& part : next_parts_)
    op.mutable_replicate()->mutable_changes()->MergeFrom(part.changes());
  if (op.ByteSizeLong() <= kMaxEarlyBytes) quorum_->ShipEarly(std::move(op));
}

absl::Status Primary::Await(const absl::Status& local) {
  storing_since_ = Instant::max();
  if (!local.ok())
    return ErrorNumber(local) == ENOSPC && quorum_->Withdraw() ? local : Resign(local);
  return quorum_->AwaitShipped() ? absl::OkStatus() : Resign(deposed());
}

absl::StatusOr<bool> Primary::Confirm(kv::Transaction& txn, uint64_t member, uint64_t index,
                                      uint64_t stamp) {
  KFS_ASSIGN_OR_RETURN(const v1::Position own, ReadPosition(txn));
  if (index == own.index() + 1) return Error(EINPROGRESS);
  if (index > own.index() || index < quorum_->LastMissed(member)) return false;
  if (index == own.index()) return stamp == own.stamp();
  KFS_ASSIGN_OR_RETURN(const std::optional<v1::HistoryEntry> next, ReadEntry(txn, index + 1));
  return next && next->previous_stamp() == stamp;
}

absl::Status Primary::Resign(const absl::Status& cause) {
  Depose(cause);
  return Error(kv::kCommitInDoubt,
               Cat(NameOf(context_.group), " is changing its primary: ", cause.message()));
}

}  // namespace kestrelfs::replication
