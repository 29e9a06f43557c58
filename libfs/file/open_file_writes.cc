// An open file's writes, from the call that makes them to their commit.
#include <algorithm>
#include <utility>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "common/rules/records.h"
#include "libfs/file/open_file.h"
#include "libfs/file/repack.h"

namespace kestrelfs::libfs {

namespace {

// A caller who syncs waits for a repack, so that takes only tiny extents. The flusher makes an
// extent every few seconds, and must keep a long run's log clear of kMaxExtents.
constexpr size_t kSyncedFragmentBytes = kMaxBlobBytes / 32;
constexpr size_t kBackgroundFragmentBytes = kMaxBlobBytes / 4;

rpc::ResultPtr SendCommit(Transport& transport, FileAddress& file, WriteBuffer& writes,
                          std::optional<Duration> patience) {
  rpc::ResultPtr result;
  // Another client's append may have pushed ours out of the head.
  for (const bool allow_head : {true, false}) {
    v1::Op op;
    const absl::Status described = writes.Describe(allow_head, *op.mutable_commit());
    if (!described.ok()) return rpc::SharedFailure(described, v1::Result::RETRY);
    result = file.Call(transport, op, patience);
    if (result->error() != EMSGSIZE) break;
  }
  return result;
}

}  // namespace

uint64_t OpenFile::End() const {
  return std::max({inode_->size(), earlier_ == nullptr ? 0 : earlier_->end(),
                   writes_ == nullptr ? 0 : writes_->end()});
}

// A commit costs as much as the file has extents, so it should carry about as many writes. A writer
// who may not read is not shown the extents, and goes by those that it has made.
bool OpenFile::IsFull() const {
  const size_t extents =
      inode_->has_content() ? inode_->content().extents_size() : committed_writes_;
  return writes_ != nullptr &&
         writes_->writes() >= std::clamp(extents, kMinUncommittedWrites, kMaxUncommittedWrites);
}

void OpenFile::UpdateDirty() {
  const bool dirty = earlier_ != nullptr || writes_ != nullptr;
  if (dirty == std::exchange(dirty_, dirty)) return;
  dirty ? ++session_.files().dirty() : --session_.files().dirty();
  if (!dirty) due_ = Instant::max();
}

void OpenFile::Abandon(Writes& writes) {
  if (writes != nullptr) std::exchange(writes, nullptr)->Abandon();
  UpdateDirty();
}

absl::StatusOr<uint64_t> OpenFile::Write(std::optional<uint64_t> offset, std::string_view data,
                                         const v1::Credentials& writer, bool sync) {
  if (!sync) session_.flusher().Start();
  MutexLock turn(turnstile_);
  const MutexLock lock(mutex_);
  turn.Unlock();
  // Only between calls, so that one append is never torn.
  if (sync || IsFull()) KFS_RETURN_IF_ERROR(FlushLocked());
  const uint64_t start = offset.value_or(End());
  if (start > kMaxFileBytes - data.size()) return Error(EFBIG);
  if (writes_ == nullptr) {
    auto first = std::make_unique<WriteBuffer>(transport(), session_.budget());
    KFS_RETURN_IF_ERROR(first->Add(start, /*append=*/!offset, data));
    writes_ = std::move(first);
    if (const rpc::ViewPtr view = transport().known_view())
      group_ = view->Owner(rules::ViewOf(address_.key));
    due_ = std::min(due_.load(), Now() + kFlushDelay);
    UpdateDirty();
  } else {
    KFS_RETURN_IF_ERROR(writes_->Add(start, /*append=*/!offset, data));
  }
  address_.credentials = writer;
  if (const absl::Status stored = sync ? FlushLocked() : absl::OkStatus(); !stored.ok()) {
    Abandon(writes_);
    return stored;
  }
  return start + data.size();
}

absl::Status OpenFile::Flush() {
  const InterruptScope::Locked locked;
  const MutexLock lock(mutex_);
  return FlushLocked();
}

absl::Status OpenFile::Commit(uint64_t losses_seen) {
  const MutexLock lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  return losses_ == losses_seen ? absl::OkStatus() : last_loss_;
}

absl::Status OpenFile::AwaitFlusher() {
  if (!flusher_busy_) return absl::OkStatus();
  const Instant deadline = Now() + transport().timeout();
  while (flusher_busy_ && Now() < deadline && !InterruptScope::Poll())
    flusher_done_.WaitUntil(mutex_, Now() + kInterruptPeriod);
  if (!flusher_busy_) return absl::OkStatus();
  if (InterruptScope::Poll()) return Error(EINTR);
  return transport().GaveUp(
      Error(ETIMEDOUT, "no answer in time; the writes may or may not have been stored"));
}

absl::Status OpenFile::FlushLocked() {
  if (!dirty_) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(AwaitFlusher());
  for (Writes* writes : {&earlier_, &writes_}) {
    if (*writes == nullptr) continue;
    KFS_RETURN_IF_ERROR(
        FinishCommit(*writes, SendCommit(transport(), address_, **writes, std::nullopt)));
    if (const rpc::ResultPtr packed = Repack(transport(), address_, *inode_, kSyncedFragmentBytes))
      AdoptResult(packed->inode(), packed);
  }
  return absl::OkStatus();
}

absl::Status OpenFile::FinishCommit(Writes& writes, const rpc::ResultPtr& result) {
  absl::Status status = rpc::StatusOf(*result);
  if (!status.ok() && (result->advice() == v1::Result::RETRY || !MayHaveRun(*result)))
    return status;
  if (status.ok()) {
    // The version first: a call that finds the file clean must also find it newer.
    AdoptResult(result->inode(), result);
    committed_writes_ += writes->writes();
  } else {
    ++losses_;  // Sending them again could append twice.
    status = last_loss_ = Annotate(status, "writes may have been lost");
  }
  writes = nullptr;
  UpdateDirty();
  return status;
}

bool OpenFile::ClaimIfDue(Instant now) { return due_.load() <= now && !claimed_.exchange(true); }

void OpenFile::FlushInBackground(const std::atomic<bool>& stopping) {
  MutexLock turn(turnstile_);
  MutexLock lock(mutex_);
  turn.Unlock();
  claimed_ = dirty_;
  if (!dirty_) return;
  if (earlier_ == nullptr) {
    earlier_ = std::move(writes_);
    due_ = Instant::max();
  }
  flusher_busy_ = true;
  unwanted_ = false;
  FileAddress address = address_;
  WriteBuffer& writes = *earlier_;
  lock.Unlock();

  const InterruptScope scope([&] { return stopping || unwanted_; });
  const rpc::ResultPtr result = SendCommit(transport(), address, writes, kMaxTimeout);
  const rpc::ResultPtr packed = result->error() != 0 ? nullptr
                                                     : Repack(transport(), address, result->inode(),
                                                              kBackgroundFragmentBytes);

  turn.Lock();
  lock.Lock();
  turn.Unlock();
  address_.key = address.key;
  // A refusal, such as a quota's, is for the next sync or close to report.
  if (!FinishCommit(earlier_, result).ok() && dirty_) due_ = Now() + kFlushDelay;
  if (packed != nullptr) AdoptResult(packed->inode(), packed);
  if (unwanted_) Abandon(earlier_);
  flusher_busy_ = false;
  claimed_ = false;
  flusher_done_.NotifyAll();
}

}  // namespace kestrelfs::libfs
