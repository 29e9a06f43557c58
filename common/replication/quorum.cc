#include "common/replication/quorum.h"

#include <algorithm>

#include "common/base/strings.h"

namespace kestrelfs::replication {

absl::Status Quorum::CheckServing() {
  if (context_.scheduler.Now() < serving_until_.load()) return absl::OkStatus();
  const MutexLock lock(mutex_);
  const size_t heard =
      1 + std::ranges::count_if(followers_, [&](const auto& one) { return !Silent(one.second); });
  const std::string why = !deposed_.ok()      ? " is changing its primary"
                          : heard < majority_ ? Cat(" has no majority: it needs ", majority_,
                                                    " replicas, and has ", heard)
                          : started_ ? " has lost a replica, and needs etcd to go on without it"
                                     : " is starting";
  return Error(kv::kNotServing, NameOf(context_.group) + why);
}

size_t Quorum::CountReplicas() const {
  return 1 + std::ranges::count_if(followers_, [](const auto& one) { return one.second.counted; });
}

void Quorum::Review() {
  Instant until =
      started_ && deposed_.ok() && CountReplicas() >= majority_ ? Instant::max() : Instant();
  for (const auto& [id, follower] : followers_) {
    if (follower.counted) until = std::min(until, follower.lease_end);
  }
  serving_until_ = until;
  progress_.NotifyAll();
}

void Quorum::Depose(const absl::Status& cause) {
  const MutexLock lock(mutex_);
  deposed_.Update(cause);
  Review();
}

absl::Status Quorum::deposed() {
  const MutexLock lock(mutex_);
  return deposed_;
}

void Quorum::Add(uint64_t id, bool counted) {
  const MutexLock lock(mutex_);
  const Instant now = context_.scheduler.Now();
  followers_.try_emplace(
      id, Follower{.counted = counted, .last_missed = committed_, .heard = now, .due = now});
  Review();
}

void Quorum::SetLearner(uint64_t id, bool learner) {
  const MutexLock lock(mutex_);
  Follower& follower = followers_.at(id);
  follower.learner = learner;
  follower.joining &= !learner;
}

void Quorum::Remove(uint64_t id) {
  const MutexLock lock(mutex_);
  Require(!followers_.at(id).counted, "a counted follower must stay");
  followers_.erase(id);
  Review();
}

void Quorum::SetMajority(size_t majority) {
  const MutexLock lock(mutex_);
  majority_ = majority;
  Review();
}

Quorum::Members Quorum::Counted() {
  const MutexLock lock(mutex_);
  Members members;
  for (const auto& [id, follower] : followers_) {
    if (follower.counted) members.insert(id);
  }
  return members;
}

Quorum::Members Quorum::Silent() {
  const MutexLock lock(mutex_);
  Members members;
  for (const auto& [id, follower] : followers_) {
    if (Silent(follower)) members.insert(id);
  }
  return members;
}

std::map<uint64_t, uint64_t> Quorum::Lags() {
  const MutexLock lock(mutex_);
  std::map<uint64_t, uint64_t> lags;
  for (const auto& [id, follower] : followers_)
    lags[id] = committed_ - std::min(committed_, follower.last_index);
  return lags;
}

bool Quorum::HasStraggler() {
  const MutexLock lock(mutex_);
  return std::ranges::any_of(followers_, [this](const auto& one) {
    const Follower& follower = one.second;
    return !follower.counted && !Silent(follower) && !(follower.learner && follower.index);
  });
}

uint64_t Quorum::LastMissed(uint64_t id) {
  const MutexLock lock(mutex_);
  const auto found = followers_.find(id);
  return found == followers_.end() ? UINT64_MAX : found->second.last_missed;
}

void Quorum::Commit() {
  ++committed_;
  for (auto& [id, follower] : followers_) {
    if (follower.index < committed_) follower.last_missed = committed_;
  }
}

bool Quorum::IsSilent(uint64_t id) {
  const MutexLock lock(mutex_);
  return Silent(followers_.at(id));
}

bool Quorum::Fit(const Follower& follower) const {
  if (Silent(follower)) return false;
  if (!follower.counted) {
    return follower.joining && follower.index >= committed_ && committed_ > 0 &&
           context_.scheduler.Now() < follower.lease_end;
  }
  // One that answers heartbeats may still have a disk that hangs.
  return follower.index >= committed_ + (shipped_ ? 1 : 0) ||
         context_.scheduler.Now() - follower.due < 2 * context_.lease();
}

Quorum::Members Quorum::Fit() {
  const MutexLock lock(mutex_);
  Members members;
  for (const auto& [id, follower] : followers_) {
    if (Fit(follower)) members.insert(id);
  }
  return members;
}

Quorum::Members Quorum::CountFit() {
  const MutexLock lock(mutex_);
  Members members;
  for (auto& [id, follower] : followers_) {
    if (!Fit(follower)) continue;
    follower.counted = true;
    members.insert(id);
  }
  Review();
  return members;
}

void Quorum::CountOnly(const Members& members) {
  const MutexLock lock(mutex_);
  for (auto& [id, follower] : followers_) {
    if (follower.counted && !members.contains(id)) follower.counted = follower.joining = false;
  }
  Review();
}

bool Quorum::AllHave(uint64_t index) const {
  return std::ranges::all_of(followers_, [&](const auto& one) {
    const Follower& follower = one.second;
    return follower.index >= index || !(follower.counted || follower.joining);
  });
}

bool Quorum::Await(uint64_t index) {
  Instant limit = context_.scheduler.Now() + context_.heartbeat();
  while (deposed_.ok() && !AllHave(index)) {
    if (progress_.WaitUntil(mutex_, limit)) continue;
    // One that is only joining holds a commit up for a heartbeat at most.
    for (auto& [id, follower] : followers_) follower.joining &= follower.index >= index;
    limit = context_.scheduler.Now() + context_.heartbeat();
  }
  return deposed_.ok();
}

bool Quorum::AwaitLevel() {
  const MutexLock lock(mutex_);
  return Await(committed_);
}

void Quorum::Advance() {
  const MutexLock lock(mutex_);
  Commit();
  for (auto& [id, follower] : followers_) follower.due = context_.scheduler.Now();
  work_.NotifyAll();
}

void Quorum::StartServing() {
  const MutexLock lock(mutex_);
  started_ = true;
  Review();
}

bool Quorum::Ship(Parts parts) {
  MutexLock lock(mutex_);
  if (!Await(committed_)) return false;
  shipped_ = std::make_shared<const Parts>(std::move(parts));
  const Instant now = context_.scheduler.Now();
  for (auto& [id, follower] : followers_) {
    follower.due = now;
    follower.early = std::exchange(follower.next_early, {});
  }
  lock.Unlock();
  work_.NotifyAll();
  return true;
}

void Quorum::ShipEarly(v1::Op op) {
  const MutexLock lock(mutex_);
  for (auto& [id, follower] : followers_) {
    if (!follower.counted || follower.channel == nullptr) continue;
    op.mutable_replicate()->set_member(id);
    follower.next_early = {op.replicate().early(),
                           std::make_shared<rpc::ResultCollector>(context_.scheduler, 1)};
    const rpc::IndexedOp only{0, &op};
    follower.channel->Send({&only, 1}, follower.next_early.answer,
                           context_.scheduler.Now() + context_.lease());
  }
}

void Quorum::SetChannel(uint64_t id, rpc::Channel* channel) {
  const MutexLock lock(mutex_);
  followers_.at(id).channel = channel;
}

bool Quorum::AwaitShipped() {
  const MutexLock lock(mutex_);
  if (!Await(committed_ + 1)) return false;
  Commit();
  shipped_ = nullptr;
  return true;
}

bool Quorum::Withdraw() {
  const MutexLock lock(mutex_);
  if (followers_.empty()) shipped_ = nullptr;
  return followers_.empty();
}

std::optional<Quorum::Work> Quorum::Next(uint64_t id) {
  const MutexLock lock(mutex_);
  Follower& follower = followers_.at(id);
  follower.joining = !follower.learner;
  const uint64_t index = follower.index.value_or(0);
  const Instant limit = context_.scheduler.Now() + context_.heartbeat();
  for (bool in_time = true; index > committed_ || (index == committed_ && shipped_ == nullptr);
       in_time = work_.WaitUntil(mutex_, limit)) {
    if (!in_time) return std::nullopt;
  }
  if (index != committed_) return Work{index};
  return Work{index, shipped_, std::exchange(follower.early, {})};
}

void Quorum::NoteHas(uint64_t id, std::optional<uint64_t> index) {
  {
    const MutexLock lock(mutex_);
    Follower& follower = followers_.at(id);
    follower.index = index;
    follower.last_index = index.value_or(follower.last_index);
    follower.joining &= index.has_value();
  }
  progress_.NotifyAll();
}

void Quorum::NoteGone(uint64_t id) {
  const MutexLock lock(mutex_);
  if (const auto found = followers_.find(id); found != followers_.end())
    found->second.heard =
        std::min(found->second.heard, context_.scheduler.Now() - context_.lease());
}

void Quorum::NoteLease(uint64_t id, Instant asked) {
  const MutexLock lock(mutex_);
  const auto found = followers_.find(id);
  if (found == followers_.end()) return;
  found->second.heard = context_.scheduler.Now();
  // The follower counts from later on, and waits longer, in case its clock is faster.
  found->second.lease_end = std::max(found->second.lease_end, asked + context_.term());
  Review();
}

}  // namespace kestrelfs::replication
