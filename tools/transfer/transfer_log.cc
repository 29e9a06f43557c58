#include "tools/transfer/transfer_log.h"

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::transfer {

void TransferLog::Tell(const Callback& callback, std::string text) {
  if (!callback) return;
  if (std::this_thread::get_id() == owner_) return callback(text);
  for (; !InterruptScope::Poll(); std::this_thread::sleep_for(kInterruptPeriod / 10)) {
    const MutexLock lock(mutex_);
    if (queued_.size() >= kMaxQueuedWarnings) continue;
    queued_.emplace_back(&callback, std::move(text));
    return;
  }
}

void TransferLog::Deliver() {
  MutexLock lock(mutex_);
  const auto queued = std::exchange(queued_, {});
  lock.Unlock();
  for (const auto& [callback, text] : queued) (*callback)(text);
}

void TransferLog::NoteRefusal(std::string line, std::string summary) {
  MutexLock lock(mutex_);
  if (refused_++ == 0) first_refusal_ = std::move(summary);
  lock.Unlock();
  Warn(std::move(line));
}

void TransferLog::Refuse(std::string_view name, std::string_view reason, std::string_view inside) {
  const std::string line =
      Cat("refused ", Quote(name), inside.empty() ? "" : " in ", inside, ": ", reason);
  // A name that had to be cut short is not worth a second showing.
  const bool shown = on_warning_ && name.size() > kMaxQuotedBytes;
  NoteRefusal(line, shown ? Cat("refused the first: ", reason) : line);
}

void TransferLog::Refuse(const absl::Status& cause) {
  NoteRefusal(std::string(cause.message()), std::string(cause.message()));
}

void TransferLog::NoteDeleted(std::string path) {
  MutexLock lock(mutex_);
  ++deleted_;
  lock.Unlock();
  Tell(on_delete_, std::move(path));
}

uint64_t TransferLog::refused() {
  const MutexLock lock(mutex_);
  return refused_;
}

uint64_t TransferLog::deleted() {
  const MutexLock lock(mutex_);
  return deleted_;
}

absl::Status TransferLog::Outcome(std::string_view verb) {
  Deliver();
  const MutexLock lock(mutex_);
  if (refused_ == 0) return absl::OkStatus();
  return Error(EINVAL, Cat(verb, " all but ", refused_, refused_ == 1 ? " entry" : " entries", "; ",
                           first_refusal_));
}

}  // namespace kestrelfs::transfer
