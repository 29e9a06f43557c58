#include "frontends/archive/writable/router.h"

#include <thread>

#include "absl/cleanup/cleanup.h"
#include "common/base/interrupt.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::archive::live {

namespace {

constexpr std::chrono::milliseconds kUpkeepPause{200};

bool MayPass(const absl::Status& status) {
  const int error = ErrorNumber(status);
  return error == kNotLeader || error == kNotYet || error == kLeaseInTheWay || error == kFenced;
}

bool IsRepeatable(const Request& request) {
  return request.has_lookup() || request.has_list() || request.has_get() || request.has_hold() ||
         request.has_release() || request.has_locate();
}

}  // namespace

absl::StatusOr<std::unique_ptr<Router>> Router::Start(States& states, const WriterOptions& options,
                                                      Files files) {
  std::unique_ptr<Router> router(new Router(states, options, std::move(files)));
  Router* const self = router.get();
  KFS_ASSIGN_OR_RETURN(
      self->listener_,
      Listener::Start(states.store(), options, [self](const Request& request, Reply& reply) {
        return self->Answer(request, reply);
      }));
  self->contact_ = self->listener_->contact();
  self->peers_.emplace(states, self->listener_->secret(), options);
  KFS_ASSIGN_OR_RETURN(std::unique_ptr<Journal> journal,
                       Journal::Start(states.store(), self->contact_));
  const MutexLock lock(self->mutex_);
  self->leader_ = std::make_shared<Leader>(states, std::move(journal), options);
  self->upkeep_.emplace(
      SystemScheduler(), kUpkeepPause, [self, last = absl::Status()](const StopSignal&) mutable {
        const absl::Status status = self->leader()->Maintain();
        if (std::exchange(last, status) != status && !status.ok() && ErrorNumber(status) != kFenced)
          self->options_.log(Cat("cannot checkpoint: ", status.message()));
      });
  return router;
}

void Router::Stop() {
  upkeep_.reset();
  listener_.reset();
}

absl::Status Router::Close() {
  upkeep_.reset();
  absl::Status status = leader()->Close();
  listener_.reset();
  return status;
}

std::shared_ptr<Leader> Router::leader() {
  const MutexLock lock(mutex_);
  return leader_;
}

absl::StatusOr<std::shared_ptr<Leader>> Router::Current(Instant deadline) {
  for (;;) {
    std::shared_ptr<Leader> self = leader();
    if (self->journal().IsReady()) return self;
    options_.before_waiting();
    const absl::Status ready = self->journal().AwaitReady(deadline);
    if (ready.ok()) return self;
    if (ErrorNumber(ready) != kFenced || self->closing()) return ready;
    const MutexLock restarting(restart_mutex_);
    if (leader() != self) continue;
    options_.log("another writer has taken over from this one, which starts afresh");
    KFS_ASSIGN_OR_RETURN(std::unique_ptr<Journal> journal,
                         Journal::Start(states_.store(), contact_));
    const MutexLock lock(mutex_);
    leader_ = std::make_shared<Leader>(states_, std::move(journal), options_);
  }
}

uint32_t Router::KnownLeader(uint64_t directory) {
  const MutexLock lock(mutex_);
  const auto found = known_leaders_.find(directory);
  return found == known_leaders_.end() ? 0 : found->second;
}

void Router::NoteLeader(uint64_t directory, uint32_t writer) {
  const MutexLock lock(mutex_);
  if (known_leaders_.size() >= kMaxRememberedPaths) known_leaders_.clear();
  known_leaders_.erase(directory);
  if (writer != 0) known_leaders_[directory] = writer;
}

absl::Status Router::Retry(absl::FunctionRef<absl::Status(Leader&, Instant)> attempt) {
  const Instant deadline = Now() + options_.timeout;
  for (Backoff backoff;;) {
    KFS_ASSIGN_OR_RETURN(const std::shared_ptr<Leader> self, Current(deadline));
    absl::Status status = attempt(*self, deadline);
    if (!MayPass(status)) return status;
    if (Now() > deadline || self->closing()) return Error(ETIMEDOUT, FromAbsl(status.message()));
    if (InterruptScope::Poll()) return Error(EINTR);
    options_.before_waiting();
    std::this_thread::sleep_for(backoff.Next());
  }
}

absl::StatusOr<uint32_t> Router::Claim(Leader& self, uint64_t directory, bool insist,
                                       Instant deadline) {
  options_.before_waiting();
  const absl::Status begun = self.BeginClaim(directory, deadline);
  if (ErrorNumber(begun) == kLeads) return self.id();
  KFS_RETURN_IF_ERROR(begun);
  const absl::Cleanup end = [&] { self.EndClaim(directory); };
  Request claim = RequestAt({directory});
  claim.set_from(self.id());
  claim.mutable_claim()->set_insist(insist);
  // The state is read before its leader is asked. If that one takes the directory again after its
  // answer, only one of the two writes the next state.
  for (uint32_t asked = 0;;) {
    KFS_ASSIGN_OR_RETURN(States::Loaded loaded, states_.Load(directory));
    const uint32_t holder = loaded.state.leader;
    Reply reply;
    if (holder != 0 && holder != self.id()) {
      const bool ended = peers_->FinalSequence(holder).has_value();
      claim.set_to(holder);
      const absl::Status free = ended ? absl::OkStatus() : peers_->Call(claim, reply);
      if (ErrorNumber(free) == kLeads) return holder;
      if (ErrorNumber(free) != kFenced) KFS_RETURN_IF_ERROR(free);
      // Its checkpoint, or the recovery of its log, may have written a newer state.
      if (std::exchange(asked, holder) != holder &&
          (!loaded.table || (!ended && (insist || !free.ok()))))
        continue;
    }
    if (!loaded.table) return Error(ESTALE, "the directory has been removed");
    for (const uint64_t inode :
         files_.open_in(directory)) {  // A leader that has ended tells of none.
      Holder& own = *reply.add_holders();
      own.set_inode(inode);
      own.set_writer(self.id());
    }
    KFS_RETURN_IF_ERROR(self.Adopt(std::move(loaded), reply.holders()));
    NoteLeader(directory, 0);
    return self.id();
  }
}

absl::Status Router::Lead(Leader& self, const Request& request, Reply& reply, Instant deadline) {
  Leader::Pins pins(self);
  for (;;) {
    uint64_t needed = 0;
    reply.Clear();
    absl::Status status = self.Execute(request, reply, needed);
    if (ErrorNumber(status) != kNotLeader || needed == request.directory() || Now() > deadline)
      return status;
    pins.Add(request.directory());
    pins.Add(needed);
    const absl::Status claimed = Claim(self, needed, /*insist=*/true, deadline).status();
    // The caller is not to take this writer for dead.
    KFS_RETURN_IF_ERROR(ErrorNumber(claimed) == kFenced ? Error(kNotYet) : claimed);
    // Its caller may have given it up, and gone on to other changes.
    if (request.from() != self.id() && Now() > deadline)
      return Error(kNotYet, "the directory's leader is slow to take another");
  }
}

absl::Status Router::Forward(Leader& self, uint32_t to, Request& request, Reply& reply,
                             Instant deadline) {
  options_.before_waiting();
  if (request.token() == 0 && !IsRepeatable(request)) request.set_token(RandomId());
  request.set_to(to);
  absl::Status status = peers_->Call(request, reply);
  const bool gone = ErrorNumber(status) == kNotLeader || ErrorNumber(status) == kFenced;
  NoteLeader(request.directory(), gone ? 0 : to);
  // If this fails, the calls go on being forwarded.
  if (reply.take_over()) Claim(self, request.directory(), /*insist=*/true, deadline).IgnoreError();
  return status;
}

absl::Status Router::Route(Leader& self, Request& request, Reply& reply, Instant deadline) {
  request.set_from(self.id());
  if (!request.write().pieces().empty() && request.write().pieces(0).pack().writer() != self.id())
    return Error(kStoreAgain);
  absl::Status status = Lead(self, request, reply, deadline);
  if (ErrorNumber(status) != kNotLeader) return status;
  uint32_t to = KnownLeader(request.directory());
  if (to == 0) {
    KFS_ASSIGN_OR_RETURN(to, Claim(self, request.directory(), /*insist=*/false, deadline));
  }
  return to == self.id() ? Lead(self, request, reply, deadline)
                         : Forward(self, to, request, reply, deadline);
}

absl::StatusOr<Reply> Router::Call(Request& request) {
  Reply reply;
  KFS_RETURN_IF_ERROR(Retry([&](Leader& self, Instant deadline) {
    absl::Status status = Route(self, request, reply, deadline);
    if (ErrorNumber(status) != kLeaseInTheWay) return status;
    options_.before_waiting();
    Request recall = RequestAt(
        {request.has_link() ? request.link().home() : request.directory(), request.inode()});
    recall.set_from(self.id());
    recall.mutable_recall();
    for (const Holder& holder : reply.holders()) {
      Reply ignored;
      recall.set_to(holder.writer());
      peers_->Tell(recall, ignored).IgnoreError();  // The lease also ends by itself.
    }
    return status;
  }));
  return reply;
}

absl::StatusOr<uint64_t> Router::Commit(uint32_t writer, uint64_t sequence) {
  options_.before_waiting();
  // What is committed here needs no lease to prove it.
  if (const std::shared_ptr<Leader> self = leader(); self->id() == writer) {
    absl::StatusOr<uint64_t> committed = self->journal().Commit(sequence, Now() + options_.timeout);
    if (ErrorNumber(committed.status()) != kFenced) return committed;
  }
  Reply reply;
  KFS_RETURN_IF_ERROR(Retry([&](Leader& self, Instant) {
    if (const std::optional<uint64_t> last = peers_->FinalSequence(writer)) {
      reply.set_sequence(*last);
      return absl::OkStatus();
    }
    Request commit;
    commit.set_from(self.id());
    commit.set_to(writer);
    commit.mutable_commit()->set_sequence(sequence);
    return peers_->Call(commit, reply);
  }));
  return reply.sequence();
}

absl::Status Router::Answer(const Request& request, Reply& reply) {
  if (leader() == nullptr) return Error(kNotYet, "the writer is starting");
  if (request.has_recall()) {
    files_.recall({request.directory(), request.inode()});
    return absl::OkStatus();
  }
  // The caller does not wait for longer.
  const Instant deadline = Now() + options_.lease;
  KFS_ASSIGN_OR_RETURN(const std::shared_ptr<Leader> self, Current(deadline));
  if (request.to() != self->id()) return Error(kFenced);
  if (request.has_claim()) return self->Yield(request, reply);
  if (!request.has_commit()) return Lead(*self, request, reply, deadline);
  KFS_ASSIGN_OR_RETURN(const uint64_t committed,
                       self->journal().Commit(request.commit().sequence(), deadline));
  reply.set_sequence(committed);
  return absl::OkStatus();
}

}  // namespace kestrelfs::archive::live
