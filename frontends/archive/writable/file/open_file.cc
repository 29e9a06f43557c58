#include "frontends/archive/writable/file/open_file.h"

#include <algorithm>
#include <thread>
#include <vector>

#include "absl/cleanup/cleanup.h"
#include "common/base/interrupt.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "frontends/archive/tables/pieces.h"

namespace kestrelfs::archive::live {

namespace {

// Writes are sent this long before the lease ends, since nobody asks for them after that. Age is
// called more often.
constexpr std::chrono::milliseconds kLastBuffering{600};

// For a file that has sent what it had. Age sends what the others have.
absl::Status AwaitRoomToWrite(const OpenFile::Shared& shared) {
  const Instant deadline = Now() + shared.options.timeout;
  for (Backoff backoff; shared.dirty_bytes > kMaxWriterDirtyBytes;) {
    if (Now() > deadline)
      return Error(ETIMEDOUT, "the store has not taken what was written before");
    if (InterruptScope::Poll()) return Error(EINTR);
    shared.options.before_waiting();
    std::this_thread::sleep_for(backoff.Next());
  }
  return absl::OkStatus();
}

}  // namespace

class ABSL_SCOPED_LOCKABLE OpenFile::Turn {
 public:
  explicit Turn(OpenFile& file) ABSL_EXCLUSIVE_LOCK_FUNCTION(file.mutex_) : file_(file) {
    if (!file.mutex_.try_lock()) {
      file.shared_.options.before_waiting();
      file.mutex_.lock();
    }
    // If this fails, the lease ends by itself.
    if (file.recalled_.exchange(false)) file.Release(/*closed=*/false).IgnoreError();
  }
  ~Turn() ABSL_UNLOCK_FUNCTION() { file_.mutex_.unlock(); }

 private:
  OpenFile& file_;
};

// What one piece adds to a read.
struct OpenFile::Part {
  Piece piece;
  uint64_t skip = 0;  // In the piece's stored bytes.
  std::span<char> buffer;
  std::optional<ReadAhead::Run> run;
};

OpenFile::OpenFile(Shared& shared, Place place)
    : shared_(shared),
      inode_(place.inode),
      home_(place.home),
      writes_(shared.store, shared.transfers, shared.dirty_bytes, shared.options,
              [&shared] { return shared.router.leader()->id(); }),
      ahead_(shared.store, shared.transfers, shared.fetched_bytes) {}

std::optional<OpenFile::Unsent> OpenFile::unsent() {
  const MutexLock lock(unsent_mutex_);
  return unsent_;
}

void OpenFile::SetUnsent(std::optional<Unsent> unsent) {
  const MutexLock lock(unsent_mutex_);
  unsent_ = unsent;
}

absl::Status OpenFile::dropped() {
  const MutexLock lock(unsent_mutex_);
  return dropped_;
}

void OpenFile::SetDropped(absl::Status cause) {
  const MutexLock lock(unsent_mutex_);
  dropped_ = std::move(cause);
}

absl::Status OpenFile::Hold(bool exclusive) {
  if (Now() < lease_end_ && (exclusive_ || !exclusive)) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(Send(/*all=*/true));
  return Renew(exclusive);
}

absl::Status OpenFile::Renew(bool exclusive, bool first_landed) {
  const Instant sent = Now();
  lease_end_ = {};
  Request request = RequestAt(place());
  request.mutable_hold()->set_exclusive(exclusive);
  request.mutable_hold()->set_known_version(entry_.version());
  KFS_ASSIGN_OR_RETURN(Reply reply, shared_.router.Call(request));
  exclusive_ = exclusive;
  lease_end_ = sent + std::chrono::milliseconds(reply.lease_ms());
  Entry& other = *reply.mutable_found()->mutable_entry();
  if (other.version() == entry_.version()) return absl::OkStatus();
  const bool fits = writes_.StillFits(entry_, other, first_landed);
  entry_.Swap(&other);
  return fits ? absl::OkStatus()
              : Error(ESTALE, "the file's lease lapsed, and the same bytes have changed since");
}

absl::Status OpenFile::SendWrite(Request& request) {
  request.set_directory(home_);
  request.set_inode(inode_);
  for (;;) {
    if (promised_) request.mutable_write()->set_version(entry_.version());
    const Instant sent = Now();
    const Instant old_end = std::exchange(lease_end_, {});
    absl::StatusOr<Reply> reply = shared_.unsynced.Change(request);
    if (ErrorNumber(reply.status()) == kFileChanged) {
      KFS_RETURN_IF_ERROR(Renew(/*exclusive=*/true));
      continue;
    }
    KFS_RETURN_IF_ERROR(reply.status());
    // As in the answer to a repeat. With nothing promised, the next call fetches the entry.
    if (reply->old_version() != entry_.version())
      return promised_ ? Renew(/*exclusive=*/true, /*first_landed=*/true) : absl::OkStatus();
    Entry& change = *reply->mutable_found()->mutable_entry();
    change.mutable_pieces()->Swap(reply->mutable_pieces());
    UpdateInode(entry_, change);
    if (reply->lease_ms() == 0) return absl::OkStatus();
    lease_end_ = std::max(exclusive_ ? old_end : Instant(),
                          sent + std::chrono::milliseconds(reply->lease_ms()));
    exclusive_ = true;
    return absl::OkStatus();
  }
}

absl::Status OpenFile::Send(bool all) {
  if (writes_.empty()) return absl::OkStatus();
  absl::Status status = writes_.Send(all, [this](Request& request) {
    mutex_.AssertHeld();
    return SendWrite(request);
  });
  if (const int error = ErrorNumber(status); error == ESTALE || error == EFBIG || error == ENOSPC) {
    // No later try does better.
    writes_.Discard();
    shared_.unsynced.NoteLoss(inode_, status);
    if (writers_ > 0) SetDropped(status);
  }
  if (!writes_.empty()) return status;
  promised_ = false;
  SetUnsent(std::nullopt);
  return status;
}

absl::Status OpenFile::Release(bool closed) {
  KFS_RETURN_IF_ERROR(Send(/*all=*/true));
  lease_end_ = {};
  Request request = RequestAt(place());
  request.mutable_release()->set_closed(closed);
  const absl::Status status = shared_.router.Call(request).status();
  return ErrorNumber(status) == ESTALE ? absl::OkStatus() : status;
}

absl::StatusOr<uint64_t> OpenFile::Open(bool for_writing) {
  const Turn turn(*this);
  KFS_RETURN_IF_ERROR(Hold(for_writing));
  ++opens_;
  writers_ += for_writing ? 1 : 0;
  return entry_.version();
}

absl::Status OpenFile::Close(bool for_writing) {
  const Turn turn(*this);
  absl::Status status = --opens_ > 0 ? Send(/*all=*/true) : Release(/*closed=*/true);
  if (for_writing) status.Update(dropped());
  if (for_writing && --writers_ == 0) SetDropped(absl::OkStatus());
  if (opens_ > 0) return status;
  ahead_.Clear();
  if (!writes_.empty()) shared_.unsynced.NoteLoss(inode_, status);
  writes_.Discard();
  promised_ = false;
  SetUnsent(std::nullopt);
  return status;
}

absl::StatusOr<uint64_t> OpenFile::Write(std::optional<uint64_t> offset, std::string_view bytes) {
  const Turn turn(*this);
  KFS_RETURN_IF_ERROR(dropped());
  const absl::Cleanup promise = [this] {
    mutex_.AssertHeld();
    promised_ = !writes_.empty();
  };
  // First, so that a store that is down stops the writes before they fill the memory.
  KFS_RETURN_IF_ERROR(Send(/*all=*/false));
  if (writes_.empty()) KFS_RETURN_IF_ERROR(AwaitRoomToWrite(shared_));
  KFS_RETURN_IF_ERROR(Hold(/*exclusive=*/true));
  Unsent changed = unsent().value_or(Unsent());
  const uint64_t start = offset.value_or(std::max(entry_.size(), changed.end));
  if (start > kMaxFileBytes - bytes.size()) return Error(EFBIG);
  if (bytes.empty()) return start;
  changed = {std::max(changed.end, start + bytes.size()), WallNanos()};
  SetUnsent(changed);
  for (uint64_t at = 0; at < bytes.size(); at += kWriteBackObjectBytes) {
    writes_.Add(start + at, bytes.substr(at, kWriteBackObjectBytes), changed.mtime_ns, !offset);
    if (at + kWriteBackObjectBytes >= bytes.size()) break;
    KFS_RETURN_IF_ERROR(Send(/*all=*/false));
    SetUnsent(changed);
  }
  if (shared_.options.sync) {
    KFS_RETURN_IF_ERROR(Send(/*all=*/true));
    KFS_RETURN_IF_ERROR(shared_.unsynced.Sync(inode_));
  } else if (Now() + kLastBuffering >= lease_end_) {
    // Bytes that still wait will land, so a caller that tried again would append them twice.
    const absl::Status sent = Send(/*all=*/true);
    if (writes_.empty() || ErrorNumber(sent) == EINTR) KFS_RETURN_IF_ERROR(sent);
  }
  return start + bytes.size();
}

absl::Status OpenFile::Flush() {
  if (!unsent()) return absl::OkStatus();
  const Turn turn(*this);
  return Send(/*all=*/true);
}

absl::StatusOr<Reply> OpenFile::Change(Request& request) {
  const Turn turn(*this);
  KFS_RETURN_IF_ERROR(Send(/*all=*/true));
  lease_end_ = {};
  return shared_.unsynced.Change(request);
}

void OpenFile::Recall() {
  recalled_ = true;
  if (!mutex_.try_lock()) return;
  if (recalled_.exchange(false)) Release(/*closed=*/opens_ == 0).IgnoreError();
  mutex_.unlock();
}

void OpenFile::Age() {
  if (!unsent() || !mutex_.try_lock()) return;
  const Instant now = Now();
  const bool due =
      writes_.open_since() < now - kWriterCommitInterval || now + kLastBuffering >= lease_end_;
  Send(/*all=*/due).IgnoreError();  // The next call tries again.
  mutex_.unlock();
}

void OpenFile::StayOpen() {
  if (!mutex_.try_lock()) return;
  if (opens_ > 0 && Now() >= lease_end_) Release(/*closed=*/false).IgnoreError();
  mutex_.unlock();
}

absl::Status OpenFile::RememberLoss(const absl::Status& loss) {
  const MutexLock lock(unsent_mutex_);
  loss_.Update(loss);
  return loss_;
}

absl::StatusOr<std::vector<OpenFile::Part>> OpenFile::Locate(uint64_t offset,
                                                             std::span<char>& buffer, bool afresh) {
  const Turn turn(*this);
  KFS_RETURN_IF_ERROR(Send(/*all=*/true));
  if (afresh) lease_end_ = {};
  KFS_RETURN_IF_ERROR(Hold(/*exclusive=*/false));
  buffer = buffer.first(
      std::min<uint64_t>(buffer.size(), entry_.size() - std::min(entry_.size(), offset)));
  if (!buffer.empty()) ahead_.Note(entry_, offset, buffer.size());
  std::vector<Part> parts;
  const uint64_t end = offset + buffer.size();
  uint64_t done = offset;
  for (int i = FirstPieceAfter(entry_, offset); done < end; ++i) {
    const uint64_t next =
        i < entry_.pieces_size() ? std::clamp(entry_.pieces(i).file_offset(), done, end) : end;
    std::ranges::fill(buffer.subspan(done - offset, next - done), '\0');
    if (next == end) break;
    const Piece& piece = entry_.pieces(i);
    done = std::min(end, EndOf(piece));
    parts.push_back({piece, piece.skip() + (next - piece.file_offset()),
                     buffer.subspan(next - offset, done - next), ahead_.Find(piece)});
  }
  return parts;
}

absl::Status OpenFile::Fetch(const Part& part) {
  const Pack& pack = part.piece.pack();
  if (const std::shared_ptr<Leader> self = shared_.router.leader();
      !pack.own() && pack.writer() == self->id() &&
      self->journal().ReadUnstored(part.piece, part.skip, part.buffer))
    return absl::OkStatus();
  if (part.run) {
    if (part.run->bytes.wait_for(Duration(0)) != std::future_status::ready)
      shared_.options.before_waiting();
    if (const absl::StatusOr<std::string>& bytes = part.run->bytes.get(); bytes.ok()) {
      bytes->copy(part.buffer.data(), part.buffer.size(),
                  part.piece.offset() - part.run->offset + part.skip);
      return absl::OkStatus();
    }
  }
  absl::Status read =
      shared_.ranges.Read(part.piece, part.skip, part.buffer, shared_.options.before_waiting);
  if (ErrorNumber(read) != ENOENT || pack.own() || pack.writer() == 0) return read;
  // The pack is still in its writer's memory.
  KFS_RETURN_IF_ERROR(shared_.router.Commit(pack.writer(), UINT64_MAX).status());
  return shared_.ranges.Read(part.piece, part.skip, part.buffer);
}

absl::StatusOr<size_t> OpenFile::Read(uint64_t offset, std::span<char> buffer) {
  // An object is missing if the file has changed since it was located, or has lost that change.
  uint64_t missing = 0;
  for (absl::Status status;;) {
    std::span<char> filled = buffer;
    KFS_ASSIGN_OR_RETURN(const std::vector<Part> parts,
                         Locate(offset, filled, /*afresh=*/missing != 0));
    const auto failed =
        std::ranges::find_if(parts, [&](const Part& part) { return !(status = Fetch(part)).ok(); });
    if (failed == parts.end()) return filled.size();
    if (ErrorNumber(status) != ENOENT) return status;
    if (std::exchange(missing, failed->piece.pack().id()) == failed->piece.pack().id())
      return Error(EIO, FromAbsl(status.message()));
  }
}

}  // namespace kestrelfs::archive::live
