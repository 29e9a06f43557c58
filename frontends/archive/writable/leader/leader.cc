#include "frontends/archive/writable/leader/leader.h"

#include <algorithm>
#include <thread>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"

namespace kestrelfs::archive::live {

namespace {

// A claim writes the table too, once this many have not, so that the states before it can go.
constexpr uint64_t kClaimsBetweenTables = 8;

// After this many calls in a row from another writer, handing the table over has paid for itself.
size_t StreakToHandOver(const Directory& table) { return 64 + table.names().size() / 16; }

bool MayGrow(const Request& request) {
  return request.has_make() || request.has_link() || request.has_rename() || request.has_write() ||
         !request.set().xattr().value().empty();
}

}  // namespace

Leader::Pins::~Pins() {
  if (directories_.empty()) return;
  const MutexLock lock(leader_.mutex_);
  for (const uint64_t directory : directories_) leader_.pins_.erase(leader_.pins_.find(directory));
}

void Leader::Pins::Add(uint64_t directory) {
  const MutexLock lock(leader_.mutex_);
  leader_.pins_.insert(directories_.emplace_back(directory));
}

Leader::Leader(States& states, std::unique_ptr<Journal> journal, const WriterOptions& options)
    : states_(states),
      journal_(std::move(journal)),
      lease_(options.lease),
      timeout_(options.timeout),
      next_inode_(uint64_t{journal_->writer()} << 32) {}

bool Leader::closing() {
  const MutexLock lock(mutex_);
  return closing_;
}

Leader::Slot* Leader::FindSlot(uint64_t directory) {
  const auto found = slots_.find(directory);
  return found == slots_.end() || found->second->leaving ? nullptr : found->second.get();
}

absl::Status Leader::Execute(const Request& request, Reply& reply, uint64_t& needed) {
  const MutexLock lock(mutex_);
  if (closing_) return Error(kNotYet, "the directory's leader is closing");
  Slot* const slot = FindSlot(needed = request.directory());
  if (slot == nullptr) return Error(kNotLeader);
  if (request.has_make() && (slots_.size() > 2 * kMaxLedDirectories ||
                             inodes_ > kMaxLedInodes + kMaxNamesInArchiveDirectory))
    return Error(kNotYet, "the writer has too many tables in memory");
  slot->used = Now();
  slot->streak = std::exchange(slot->user, request.from()) == request.from() ? slot->streak + 1 : 0;
  reply.set_take_over(request.from() != id() && slot->streak > StreakToHandOver(slot->table));
  reply.set_writer(id());

  auto find = [this](uint64_t directory) -> LedDirectory* {
    mutex_.AssertHeld();
    return FindSlot(directory);
  };
  Draft draft(request, reply, *journal_, *slot, find, next_inode_);
  if (const std::optional<uint64_t> done = slot->table.FindCall(request.token())) {
    reply.mutable_found()->set_inode(*done);
    reply.set_sequence(slot->sequence);
    return absl::OkStatus();
  }
  if (slot->table.bytes() > kMaxS3ReplyBytes * 3 / 4 && MayGrow(request))
    return Error(ENOSPC, "the directory's table is full");
  absl::Status status = RunOperation(draft);
  needed = draft.needed();
  if (!status.ok() || draft.change().edits().empty()) return status;
  if (request.token() != 0) {
    Edit::Call& call = *draft.EditOf(*slot).add_calls();
    call.set_token(request.token());
    call.set_inode(reply.found().inode());
  }
  reply.set_sequence(Apply(std::move(draft.change())));
  return absl::OkStatus();
}

uint64_t Leader::Apply(Change change) {
  std::vector<Pack> freed;
  std::vector<SlotPtr> touched;
  for (const Edit& edit : change.edits()) {
    SlotPtr& slot = slots_[edit.directory()];
    if (slot == nullptr) {
      slot = std::make_shared<Slot>(Slot{
          {Directory(edit.directory())}, {.directory = edit.directory(), .leader = id()}, Now()});
    }
    inodes_ -= slot->table.inodes().size();
    slot->table.Apply(edit, &freed);
    inodes_ += slot->table.inodes().size();
    touched.push_back(slot);
  }
  const uint64_t sequence = journal_->Append(std::move(change), std::move(freed));
  for (const SlotPtr& slot : touched) {
    slot->sequence = sequence;
    // A directory that comes and goes between two checkpoints never gets a state.
    if (slot->state.number == 0 && !slot->may_be_stored && slot->table.void_of_use()) Drop(*slot);
  }
  return sequence;
}

void Leader::Drop(const Slot& slot) {
  inodes_ -= slot.table.inodes().size();
  slots_.erase(slot.table.id());
}

absl::Status Leader::CheckGiven(uint64_t directory, uint32_t to) {
  const auto given = given_.find(directory);
  if (given == given_.end() || given->second.to == to || given->second.until < Now())
    return absl::OkStatus();
  return Error(kNotYet, "the directory is on its way to another writer");
}

absl::Status Leader::BeginClaim(uint64_t directory, Instant deadline) {
  const MutexLock lock(mutex_);
  while (FindSlot(directory) == nullptr &&
         (claiming_.contains(directory) || slots_.contains(directory))) {
    if (!settled_.WaitUntil(mutex_, deadline))
      return Error(kNotYet, "the directory is still being loaded or saved");
  }
  if (slots_.contains(directory)) return Error(kLeads);
  if (closing_) return Error(kNotYet, "the writer is closing");
  claiming_.insert(directory);
  return absl::OkStatus();
}

absl::Status Leader::Adopt(States::Loaded loaded, const FileLeases::Holders& holders) {
  State& state = loaded.state;
  if (!loaded.table->names().empty() && loaded.table->FindInode(state.directory) == nullptr)
    return Error(EBADMSG,
                 Cat(Quote(states_.store().UrlOf(StatePrefix(state.directory))), " is malformed"));
  MutexLock lock(mutex_);
  if (state.leader == id()) KFS_RETURN_IF_ERROR(CheckGiven(state.directory, id()));
  FileLeases leases;
  if (auto kept = given_.extract(state.directory); !kept.empty() && kept.mapped().to == id())
    leases = std::move(kept.mapped().leases);
  lock.Unlock();
  leases.Import(holders);
  std::optional<Edit> table;
  if (state.number >= state.base + kClaimsBetweenTables) table = loaded.table->Save();
  absl::Status claimed = states_.Claim(state, id(), journal_->sequence(), std::move(table));
  if (ErrorNumber(claimed) == EEXIST)
    return Error(kNotYet, "other writers keep taking the directory");
  lock.Lock();
  if (!claimed.ok()) {
    // The state may name this writer all the same, and then nobody tells it of the leases again.
    if (!leases.empty()) given_[state.directory] = {id(), Now() + lease_, std::move(leases)};
    return claimed;
  }
  const auto slot = std::make_shared<Slot>(
      Slot{{*std::move(loaded.table), std::move(leases)}, std::move(state), Now()});
  inodes_ += slot->table.inodes().size();
  slots_[slot->table.id()] = slot;
  return absl::OkStatus();
}

void Leader::EndClaim(uint64_t directory) {
  const MutexLock lock(mutex_);
  claiming_.erase(directory);
  settled_.NotifyAll();
}

absl::Status Leader::Yield(const Request& claim, Reply& reply) {
  const uint64_t directory = claim.directory();
  MutexLock lock(mutex_);
  if (const auto found = slots_.find(directory); found != slots_.end()) {
    const SlotPtr slot = found->second;
    if (!slot->leaving && !claim.claim().insist()) return Error(kLeads);
    if (slot->leaving || (pins_.contains(directory) && claim.from() > id()))
      return Error(kNotYet, "the directory's leader is busy with it");
    slot->leaving = true;
    lock.Unlock();
    KFS_RETURN_IF_ERROR(Leave(*slot, claim.from()));
    lock.Lock();
  }
  KFS_RETURN_IF_ERROR(CheckGiven(directory, claim.from()));
  if (const auto given = given_.find(directory);
      given != given_.end() && given->second.until > Now()) {
    // A claim that is running here gets nowhere meanwhile, so it need not hold this one up.
    *reply.mutable_holders() = given->second.leases.Export();
    return absl::OkStatus();
  }
  if (claiming_.contains(directory) || slots_.contains(directory))
    return Error(kNotYet, "the directory is being loaded");
  return absl::OkStatus();
}

absl::Status Leader::Store(State& state, uint64_t position, const Edit& table) {
  KFS_RETURN_IF_ERROR(journal_->Commit(position, Now() + timeout_).status());
  for (;;) {
    absl::Status stored = states_.Advance(state, id(), position, table);
    if (ErrorNumber(stored) != EEXIST) return stored;
    // An earlier try has arrived after all, or this writer is fenced off.
    KFS_ASSIGN_OR_RETURN(States::Loaded loaded, states_.Load(state.directory));
    if (loaded.state.leader != id() || loaded.state.position > position) return Error(kFenced);
    state = std::move(loaded.state);
  }
}

absl::Status Leader::Save(Slot& slot) {
  MutexLock lock(mutex_);
  while (slot.saving) settled_.Wait(mutex_);
  const auto held = slots_.find(slot.table.id());
  if (!slot.changed() || held == slots_.end() || held->second.get() != &slot)
    return absl::OkStatus();
  slot.saving = slot.may_be_stored = true;
  State state = slot.state;
  const uint64_t position = slot.sequence;
  const Edit table = slot.table.Save();
  lock.Unlock();
  absl::Status stored = Store(state, position, table);
  lock.Lock();
  slot.saving = false;
  if (stored.ok()) slot.state = std::move(state);
  settled_.NotifyAll();
  return stored;
}

absl::Status Leader::Leave(Slot& slot, uint32_t to) {
  absl::Status saved = Save(slot);
  const MutexLock lock(mutex_);
  slot.leaving = false;
  settled_.NotifyAll();
  if (!saved.ok()) return saved;
  if (to != 0) given_[slot.table.id()] = {to, Now() + lease_, std::move(slot.leases)};
  Drop(slot);
  return absl::OkStatus();
}

absl::Status Leader::SaveAll() {
  std::vector<SlotPtr> changed;
  MutexLock lock(mutex_);
  for (const auto& [directory, slot] : slots_) {
    if (slot->changed()) changed.push_back(slot);
  }
  lock.Unlock();
  return InParallel(changed.size(), kMaxWriterTransfers,
                    [&](size_t i) { return Save(*changed[i]); });
}

absl::Status Leader::LetColdGo() {
  MutexLock lock(mutex_);
  std::erase_if(given_, [](const auto& one) { return one.second.until < Now(); });
  if (Now() > expired_ + kStayOpenInterval) {
    expired_ = Now();
    for (const auto& [directory, slot] : slots_) slot->leases.Expire();
  }
  if (slots_.size() <= kMaxLedDirectories && inodes_ <= kMaxLedInodes) return absl::OkStatus();
  std::vector<SlotPtr> cold;
  cold.reserve(slots_.size());
  for (const auto& [directory, slot] : slots_) cold.push_back(slot);
  std::ranges::sort(cold, {}, [](const SlotPtr& slot) { return slot->used; });
  cold.pop_back();  // One directory alone may pass the bound.
  size_t directories = slots_.size();
  size_t inodes = inodes_;
  std::erase_if(cold, [&](const SlotPtr& slot) {
    mutex_.AssertHeld();
    if ((directories <= kMaxLedDirectories * 7 / 8 && inodes <= kMaxLedInodes * 7 / 8) ||
        slot->leaving || pins_.contains(slot->table.id()) || !slot->leases.empty())
      return true;
    --directories;
    inodes -= slot->table.inodes().size();
    return false;
  });
  lock.Unlock();
  return InParallel(cold.size(), kMaxWriterTransfers, [&, since = Now()](size_t i) {
    MutexLock marking(mutex_);
    Slot& slot = *cold[i];
    if (FindSlot(slot.table.id()) != &slot || slot.used > since) return absl::OkStatus();
    slot.leaving = true;
    marking.Unlock();
    return Leave(slot, 0);
  });
}

absl::Status Leader::Maintain() {
  if (journal_->IsLong()) {
    const uint64_t first = journal_->BeginCheckpoint();
    KFS_RETURN_IF_ERROR(SaveAll());
    journal_->EndCheckpoint(first);
  }
  KFS_RETURN_IF_ERROR(LetColdGo());
  journal_->DeleteUnused();
  return absl::OkStatus();
}

absl::Status Leader::Close() {
  Instant leases_end;
  MutexLock lock(mutex_);
  closing_ = true;
  for (const auto& [directory, slot] : slots_)
    leases_end = std::max(leases_end, slot->leases.LastEndBeside(id()));
  lock.Unlock();
  KFS_RETURN_IF_ERROR(journal_->Commit(UINT64_MAX, Now() + timeout_).status());
  absl::Status closed = SaveAll();
  std::this_thread::sleep_until(leases_end);  // The next leader knows nothing of them.
  if (closed.ok()) closed = journal_->Close();
  // All is committed, so whoever comes next can close the log.
  return ErrorNumber(closed) == kFenced ? absl::OkStatus() : closed;
}

}  // namespace kestrelfs::archive::live
