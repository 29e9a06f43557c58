#include "frontends/archive/writable/leader/journal.h"

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"
#include "common/threads/signals.h"

namespace kestrelfs::archive::live {

Journal::Journal(s3::ObjectStore& store, uint32_t writer, Contact contact)
    : store_(store),
      writer_(writer),
      contact_(std::move(contact)),
      lease_(std::chrono::milliseconds(contact_.lease_ms())) {}

absl::StatusOr<std::unique_ptr<Journal>> Journal::Start(s3::ObjectStore& store, Contact contact) {
  for (;;) {
    const uint32_t writer = RandomId() % (kWriterIds - 1) + 1;
    KFS_ASSIGN_OR_RETURN(const auto taken, ListNumbers(store, LogPrefix(writer)));
    LogHead nothing{writer};
    *nothing.record.mutable_contact() = contact;
    nothing.record.set_first(1);
    const Instant sent = Now();
    const absl::Status made =
        taken.empty() ? EndLog(store, nothing, LogRecord::OPEN) : Error(EEXIST);
    if (ErrorNumber(made) == EEXIST) continue;
    KFS_RETURN_IF_ERROR(made);
    std::unique_ptr<Journal> journal(new Journal(store, writer, std::move(contact)));
    Journal* const self = journal.get();
    const MutexLock lock(self->mutex_);
    self->number_ = self->begun_ = 1;
    self->lease_end_ = sent + self->lease_;
    self->committer_ = std::thread([self] { self->Run(); });
    return journal;
  }
}

Journal::~Journal() { Stop(); }

void Journal::Stop() {
  MutexLock lock(mutex_);
  stopping_ = true;
  due_.NotifyAll();
  stored_.NotifyAll();
  lock.Unlock();
  if (committer_.joinable()) committer_.join();
}

Instant Journal::NextCommit() const {
  if (wanted_ > number_ || running_bytes() >= kWriteBackObjectBytes || first_ != stored_first_)
    return Instant::min();
  const Instant renewal = used_ ? lease_end_ - lease_ / 2 : Instant::max();
  return sequence_ == committed_ ? renewal
                                 : std::min(renewal, running_since_ + kWriterCommitInterval);
}

void Journal::Run() {
  BlockOutsideSignals();
  MutexLock lock(mutex_);
  while (!stopping_ && !fenced_) {
    if (const Instant next = NextCommit(); Now() < next) {
      due_.WaitUntil(mutex_, next);
      continue;
    }
    LogRecord& record = running_->record;
    record.set_nonce(RandomId());
    *record.mutable_contact() = contact_;
    record.set_sequence(sequence_);
    record.set_first(first_);
    std::shared_ptr<const Batch> batch = std::exchange(running_, std::make_unique<Batch>());
    committing_ = batch;
    used_ = false;
    const uint64_t number = ++begun_;
    stored_.NotifyAll();  // There is room again.
    lock.Unlock();
    const absl::StatusOr<Instant> sent = Store(*batch, number);
    lock.Lock();
    committing_ = nullptr;
    fenced_ = ErrorNumber(sent.status()) == kFenced;
    if (sent.ok()) {
      number_ = number;
      committed_ = batch->record.sequence();
      stored_first_ = batch->record.first();
      log_bytes_ += batch->record_bytes;
      lease_end_ = *sent + lease_;
      freed_.insert(freed_.end(), batch->freed.begin(), batch->freed.end());
    }
    stored_.NotifyAll();
    lock.Unlock();
    batch.reset();  // Freeing thousands of changes takes a while.
    lock.Lock();
  }
}

absl::Status Journal::Persist(absl::FunctionRef<absl::Status()> write) {
  const InterruptScope scope([this] {
    const MutexLock lock(mutex_);
    return stopping_;
  });
  for (Backoff backoff;;) {
    absl::Status status = write();
    const MutexLock lock(mutex_);
    trouble_ = status;
    if (status.ok() || ErrorNumber(status) == kFenced || stopping_) return status;
    for (const Instant again = Now() + 5 * backoff.Next();
         !stopping_ && due_.WaitUntil(mutex_, again);) {
    }
  }
}

absl::StatusOr<Instant> Journal::Store(const Batch& batch, uint64_t number) {
  if (!batch.bytes.empty())
    KFS_RETURN_IF_ERROR(Persist([&] { return store_.Put(PackKey(batch.pack), batch.bytes); }));
  const std::string key = NumberedKey(LogPrefix(writer_), number);
  const std::string bytes = Seal(key, batch.record, kWritableFormat);
  const Instant sent = Now();
  KFS_RETURN_IF_ERROR(Persist([&] {
    const absl::Status stored = store_.PutNew(key, bytes);
    return ErrorNumber(stored) == EEXIST ? Error(kFenced) : stored;
  }));
  return sent;
}

absl::Status Journal::Await(Instant deadline) {
  if (fenced_ || stopping_) return Error(kFenced, "another writer has taken over from this one");
  if (stored_.WaitUntil(mutex_, deadline)) return absl::OkStatus();
  return Error(ETIMEDOUT, Cat("cannot commit to ", Quote(store_.UrlOf(LogPrefix(writer_))), ": ",
                              trouble_.ok() ? "the store does not answer" : trouble_.message()));
}

bool Journal::IsReady() {
  const MutexLock lock(mutex_);
  if (!std::exchange(used_, true)) due_.NotifyOne();
  return !fenced_ && !stopping_ && Now() < lease_end_ && running_bytes() < kMaxUncommittedBytes;
}

absl::Status Journal::AwaitReady(Instant deadline) {
  const MutexLock lock(mutex_);
  // A record that is begun and stored during this call proves as much as a lease, however slow.
  const uint64_t proof = begun_ + 1;
  while (fenced_ || stopping_ || (Now() >= lease_end_ && number_ < proof) ||
         running_bytes() >= kMaxUncommittedBytes) {
    wanted_ = std::max(wanted_, proof);
    due_.NotifyOne();
    KFS_RETURN_IF_ERROR(Await(deadline));
  }
  return absl::OkStatus();
}

absl::StatusOr<uint64_t> Journal::Commit(uint64_t sequence, Instant deadline) {
  const MutexLock lock(mutex_);
  for (sequence = std::min(sequence, sequence_); committed_ < sequence;) {
    if (committing_ == nullptr || committing_->record.sequence() < sequence) wanted_ = begun_ + 1;
    due_.NotifyOne();
    KFS_RETURN_IF_ERROR(Await(deadline));
  }
  return committed_;
}

Instant Journal::lease_end() {
  const MutexLock lock(mutex_);
  return lease_end_;
}

Piece Journal::AddBytes(std::string_view bytes) {
  Piece piece;
  piece.set_length(bytes.size());
  piece.set_checksum(ChecksumOf(bytes));
  const MutexLock lock(mutex_);
  if (running_->bytes.empty()) {
    running_->pack.set_writer(writer_);
    running_->pack.set_id(RandomId());
  }
  *piece.mutable_pack() = running_->pack;
  piece.set_offset(running_->bytes.size());
  running_->bytes += bytes;
  return piece;
}

uint64_t Journal::Append(Change change, std::vector<Pack> freed) {
  const size_t bytes = change.ByteSizeLong();
  const MutexLock lock(mutex_);
  const bool first = running_->record.changes().empty();
  if (first) running_since_ = Now();
  change.set_sequence(++sequence_);
  *running_->record.add_changes() = std::move(change);
  running_->record_bytes += bytes;
  running_->freed.insert(running_->freed.end(), freed.begin(), freed.end());
  if (first || running_bytes() >= kWriteBackObjectBytes) due_.NotifyOne();
  return sequence_;
}

uint64_t Journal::sequence() {
  const MutexLock lock(mutex_);
  return sequence_;
}

bool Journal::ReadUnstored(const Piece& piece, uint64_t offset, std::span<char> buffer) {
  const MutexLock lock(mutex_);
  for (const Batch* const batch : {committing_.get(), static_cast<const Batch*>(running_.get())}) {
    if (batch == nullptr || batch->pack.id() != piece.pack().id()) continue;
    std::string_view(batch->bytes)
        .substr(piece.offset(), piece.length())
        .copy(buffer.data(), buffer.size(), offset);
    return true;
  }
  return false;
}

bool Journal::IsLong() {
  const MutexLock lock(mutex_);
  return number_ >= first_ + kMaxWriterLogRecords || log_bytes_ > kMaxJournalBytes;
}

uint64_t Journal::BeginCheckpoint() {
  const MutexLock lock(mutex_);
  return begun_ + 1;
}

void Journal::EndCheckpoint(uint64_t first) {
  const MutexLock lock(mutex_);
  first_ = first;
  log_bytes_ = 0;
  due_.NotifyOne();
}

void Journal::DeleteUnused() {
  MutexLock lock(mutex_);
  const std::vector<Pack> freed = std::exchange(freed_, {});
  const uint64_t first = stored_first_;
  lock.Unlock();
  // What is left behind, 'kestrelfs gc' deletes.
  InParallel(freed.size(), kMaxWriterTransfers, [&](size_t i) {
    return store_.Delete(PackKey(freed[i]));
  }).IgnoreError();
  oldest_record_ = DeleteRecords(store_, writer_, oldest_record_, first);
}

absl::Status Journal::Close() {
  Stop();
  MutexLock lock(mutex_);
  LogHead head{writer_, number_};
  *head.record.mutable_contact() = contact_;
  head.record.set_sequence(committed_);
  // A record that was on its way may yet arrive. The log is then for another writer to close.
  if (fenced_ || begun_ != number_) return Error(kFenced);
  lock.Unlock();
  const absl::Status closed = EndLog(store_, head, LogRecord::CLOSED);
  if (ErrorNumber(closed) == EEXIST) return Error(kFenced);
  KFS_RETURN_IF_ERROR(closed);
  lock.Lock();
  stored_first_ = head.number + 1;
  lock.Unlock();
  DeleteUnused();
  return absl::OkStatus();
}

}  // namespace kestrelfs::archive::live
