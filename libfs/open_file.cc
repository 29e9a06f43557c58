#include "libfs/open_file.h"

#include <algorithm>
#include <array>

#include "common/interrupt.h"
#include "common/limits.h"
#include "common/status.h"
#include "libfs/content_io.h"

namespace kestrelfs::libfs {

namespace {

absl::Status OldBytesGone() {
  return Error(ESTALE, "the file was replaced, and its old bytes are gone");
}

struct Range {
  uint64_t offset = 0;
  size_t length = 0;
};

// A stretch of many small, adjacent extents that would fit one blob, as synced appends leave.
std::optional<Range> FindFragments(const v1::Content& content) {
  constexpr size_t kEnough = 32;
  constexpr size_t kSmallBytes = kMaxBlobBytes / kEnough;
  Range range;
  size_t count = 0;
  for (const v1::Extent& extent : content.extents()) {
    if (extent.length() > kSmallBytes) continue;
    if (extent.offset() != range.offset + range.length) {
      range = {extent.offset(), 0};
      count = 0;
    }
    range.length += extent.length();
    if (++count == kEnough) return range;
  }
  return std::nullopt;
}

}  // namespace

std::shared_ptr<OpenFile> OpenFile::Attach(Session& session, const v1::Key& key,
                                           const InodePtr& inode,
                                           const v1::Credentials& credentials) {
  return session.files().FindOrAdd(
      inode->id(), [&] { return std::make_shared<OpenFile>(session, key, inode, credentials); });
}

OpenFile::OpenFile(Session& session, v1::Key key, InodePtr inode, v1::Credentials credentials)
    : session_(session),
      id_(inode->id()),
      version_(inode->version()),
      key_(std::move(key)),
      credentials_(std::move(credentials)),
      inode_(std::move(inode)),
      writes_(session.transport(), session.budget()) {}

OpenFile::~OpenFile() { session_.files().Prune(id_); }

OpenFile::Pin OpenFile::Join(const InodePtr& opened, const v1::Grants& grants, bool follows) {
  const std::lock_guard lock(mutex_);
  grants_.MergeFrom(grants);
  Adopt(opened);
  if (follows) {
    ++followers_;
  } else {
    Readers& readers = readers_[opened->generation()];
    if (readers.count++ == 0 && opened->generation() != inode_->generation())
      readers.retired = opened;
  }
  UpdateHold();
  return follows ? std::nullopt : Pin(opened->generation());
}

void OpenFile::Leave(Pin pin) {
  const std::lock_guard lock(mutex_);
  if (!pin) {
    if (--followers_ == 0) DropWrites(Blobs::kDelete);
  } else if (--readers_[*pin].count == 0) {
    readers_.erase(*pin);
    UpdateHold();
  }
}

void OpenFile::UpdateHold() {
  session_.files().SetGeneration(id_,
                                 readers_.empty() ? inode_->generation() : readers_.begin()->first);
}

InodePtr OpenFile::SeenBy(Pin pin) const {
  return !pin || *pin == inode_->generation() ? inode_ : readers_.at(*pin).retired;
}

void OpenFile::DropWrites(Blobs blobs) {
  if (writes_.writes() > 0) --session_.files().dirty();
  blobs == Blobs::kKeep ? writes_.Clear() : writes_.Abandon();
}

rpc::ResultPtr OpenFile::Call(v1::Op& op) {
  const InterruptScope::Locked locked;
  *op.mutable_credentials() = credentials_;
  *op.mutable_handle()->mutable_key() = key_;
  op.mutable_handle()->set_inode_id(id_);
  if (grants_.reach() != 0) *op.mutable_handle()->mutable_grants() = grants_;
  Request request{.op = &op};
  transport().Execute({&request, 1});
  key_ = op.handle().key();
  return request.result;
}

// Takes the inode, unless it tells nothing new.
void OpenFile::Adopt(InodePtr inode) {
  if (inode->version() < inode_->version() ||
      (inode->version() == inode_->version() && inode_->has_content()))
    return;
  std::swap(inode_, inode);
  version_ = inode_->version();
  if (inode_->generation() == inode->generation()) return;
  if (const auto left = readers_.find(inode->generation()); left != readers_.end())
    left->second.retired = inode;
  UpdateHold();
}

void OpenFile::AdoptResult(const v1::Inode& inode) {
  // Readers must not be left without content, which is out of reach once the file is replaced.
  if (!inode.has_content() && readers_.contains(inode.generation()) && Fetch().ok()) return;
  Adopt(std::make_shared<v1::Inode>(inode));
}

void OpenFile::Observe(const v1::Inode& inode) {
  const std::lock_guard lock(mutex_);
  AdoptResult(inode);
}

absl::Status OpenFile::Fetch() {
  v1::Op op;
  op.mutable_open()->set_read(true);
  const rpc::ResultPtr result = Call(op);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  Adopt(std::make_shared<v1::Inode>(result->inode()));
  return absl::OkStatus();
}

absl::StatusOr<InodePtr> OpenFile::Snapshot(Pin pin) {
  const std::lock_guard lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  if (!SeenBy(pin)->has_content()) KFS_RETURN_IF_ERROR(Fetch());
  if (!SeenBy(pin)->has_content()) return OldBytesGone();
  return SeenBy(pin);
}

absl::Status OpenFile::Renew(Pin pin, const v1::Inode& seen) {
  const std::lock_guard lock(mutex_);
  if (SeenBy(pin)->version() == seen.version()) KFS_RETURN_IF_ERROR(Fetch());
  if (SeenBy(pin)->version() != seen.version()) return absl::OkStatus();
  return SeenBy(pin) == inode_ ? MissingBlob() : OldBytesGone();
}

absl::StatusOr<uint64_t> OpenFile::Write(std::optional<uint64_t> offset, std::string_view data,
                                         const v1::Credentials& writer, bool sync) {
  const std::lock_guard lock(mutex_);
  // Only between calls, so that one append is never torn.
  if (sync || writes_.writes() >= kMaxUncommittedWrites) KFS_RETURN_IF_ERROR(FlushLocked());
  const uint64_t start = offset.value_or(std::max(inode_->size(), writes_.end()));
  if (start > kMaxFileBytes - data.size()) return Error(EFBIG);
  const bool was_clean = writes_.writes() == 0;
  KFS_RETURN_IF_ERROR(writes_.Add(start, /*append=*/!offset, data));
  if (was_clean) ++session_.files().dirty();
  credentials_ = writer;
  if (const absl::Status stored = sync ? FlushLocked() : absl::OkStatus(); !stored.ok()) {
    DropWrites(Blobs::kDelete);
    return stored;
  }
  return start + data.size();
}

uint64_t OpenFile::Size(Pin pin) {
  const std::lock_guard lock(mutex_);
  const InodePtr seen = SeenBy(pin);
  return seen == inode_ ? std::max(seen->size(), writes_.end()) : seen->size();
}

absl::StatusOr<InodePtr> OpenFile::Stat(Pin pin) {
  const std::lock_guard lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  v1::Op op;
  op.mutable_stat();
  const rpc::ResultPtr result = Call(op);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  if (result->inode().version() > inode_->version()) AdoptResult(result->inode());
  return SeenBy(pin);
}

absl::Status OpenFile::Truncate(uint64_t size, const v1::Credentials& writer) {
  const std::lock_guard lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  credentials_ = writer;
  v1::Op op;
  op.mutable_set_attr()->set_size(size);
  const rpc::ResultPtr result = Call(op);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  AdoptResult(result->inode());
  return absl::OkStatus();
}

absl::Status OpenFile::Flush() {
  const InterruptScope::Locked locked;
  const std::lock_guard lock(mutex_);
  return FlushLocked();
}

absl::Status OpenFile::Commit(uint64_t losses_seen) {
  const std::lock_guard lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  return losses_ == losses_seen ? absl::OkStatus() : last_loss_;
}

absl::Status OpenFile::FlushLocked() {
  if (writes_.writes() == 0) return absl::OkStatus();
  rpc::ResultPtr result;
  // Another client's append may have pushed ours out of the head.
  for (const bool allow_head : {true, false}) {
    v1::Op op;
    KFS_RETURN_IF_ERROR(writes_.Describe(allow_head, *op.mutable_commit()));
    result = Call(op);
    if (result->error() != EMSGSIZE) break;
  }
  absl::Status status = rpc::StatusOf(*result);
  if (!status.ok() && !MayHaveRun(*result)) return status;
  if (!status.ok()) {
    DropWrites(Blobs::kKeep);  // Sending them again could append twice.
    ++losses_;
    last_loss_ = Annotate(status, "writes may have been lost");
    return last_loss_;
  }
  // The version first: a call that finds the file clean must also find it newer.
  AdoptResult(result->inode());
  DropWrites(Blobs::kKeep);
  Repack();
  return absl::OkStatus();
}

// Only tidies, so a failure is nobody's error.
void OpenFile::Repack() {
  const std::optional<Range> range = FindFragments(inode_->content());
  if (!range) return;
  std::string bytes(range->length, '\0');
  v1::Content packed;
  const WritesInFlight::Entry in_flight(transport().writes());
  if (!ReadContent(transport(), inode_->content(), range->offset, bytes).ok() ||
      !StoreBlobs(transport(), bytes, range->offset, packed).ok()) {
    return;
  }
  v1::Op op;
  op.mutable_commit()->set_repack_version(inode_->version());
  v1::CommitOp::Write& write = *op.mutable_commit()->add_writes();
  write.set_offset(range->offset);
  write.set_length(range->length);
  *write.mutable_blob() = packed.extents(0).blob();
  const rpc::ResultPtr result = Call(op);
  if (result->error() == 0) return AdoptResult(result->inode());
  if (!MayHaveRun(*result)) AbandonBlobs(transport(), std::array<const v1::Content*, 1>{&packed});
}

}  // namespace kestrelfs::libfs
