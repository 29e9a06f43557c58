#include "libfs/open_file.h"

#include <algorithm>
#include <array>

#include "common/limits.h"
#include "common/status.h"
#include "libfs/content_io.h"

namespace kestrelfs::libfs {

namespace {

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

std::shared_ptr<OpenFile> OpenFile::Attach(Session& session, const v1::Result& opened,
                                           const v1::Credentials& credentials) {
  const v1::Inode& inode = opened.inode();
  for (const std::shared_ptr<OpenFile>& file : session.files().Find(inode.id())) {
    const std::lock_guard lock(file->mutex_);
    if (file->inode_->generation() != inode.generation()) continue;
    file->ObserveLocked(inode);
    return file;
  }
  auto file = std::make_shared<OpenFile>(session, opened.key(), inode, credentials);
  session.files().Put(file, inode.id(), inode.generation());
  return file;
}

OpenFile::OpenFile(Session& session, v1::Key key, const v1::Inode& inode,
                   v1::Credentials credentials)
    : session_(session),
      id_(inode.id()),
      version_(inode.version()),
      key_(std::move(key)),
      credentials_(std::move(credentials)),
      inode_(std::make_shared<v1::Inode>(inode)),
      writes_(session.transport(), session.budget()) {}

OpenFile::~OpenFile() {
  SetDirty(false);
  session_.files().Remove(this, id_);
}

void OpenFile::SetDirty(bool dirty) {
  if (dirty && !dirty_) ++session_.files().dirty();
  if (!dirty && dirty_) --session_.files().dirty();
  dirty_ = dirty;
}

rpc::ResultPtr OpenFile::Call(v1::Op& op) {
  *op.mutable_credentials() = credentials_;
  *op.mutable_handle()->mutable_key() = key_;
  op.mutable_handle()->set_inode_id(id_);
  Request request{.op = &op};
  transport().Execute({&request, 1});
  key_ = op.handle().key();
  return request.result;
}

void OpenFile::Adopt(const v1::Inode& inode) {
  if (inode.generation() != inode_->generation())
    session_.files().Put(shared_from_this(), id_, inode.generation());
  version_ = inode.version();
  inode_ = std::make_shared<v1::Inode>(inode);
}

void OpenFile::Observe(const v1::Inode& inode) {
  const std::lock_guard lock(mutex_);
  ObserveLocked(inode);
}

void OpenFile::ObserveLocked(const v1::Inode& inode) {
  const bool better = inode.version() > inode_->version() ||
                      (inode.version() == inode_->version() && !inode_->has_content());
  if (inode.generation() != inode_->generation() || !better) return;
  Adopt(inode);
}

absl::Status OpenFile::Fetch() {
  v1::Op op;
  op.mutable_open()->set_read(true);
  const rpc::ResultPtr result = Call(op);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  // Going on with the new bytes would hand a reader half of each.
  if (was_read_ && result->inode().generation() != inode_->generation()) {
    return Error(ESTALE, "the file was replaced, and its old bytes are gone");
  }
  Adopt(result->inode());
  return absl::OkStatus();
}

absl::StatusOr<InodePtr> OpenFile::Snapshot() {
  const std::lock_guard lock(mutex_);
  KFS_RETURN_IF_ERROR(CommitLocked());
  if (!inode_->has_content()) KFS_RETURN_IF_ERROR(Fetch());
  was_read_ = true;
  return inode_;
}

absl::Status OpenFile::Renew(const v1::Inode& seen) {
  const std::lock_guard lock(mutex_);
  if (inode_->version() == seen.version()) KFS_RETURN_IF_ERROR(Fetch());
  return inode_->version() == seen.version() ? MissingBlob() : absl::OkStatus();
}

absl::StatusOr<uint64_t> OpenFile::Write(std::optional<uint64_t> offset, std::string_view data,
                                         const v1::Credentials& writer) {
  const std::lock_guard lock(mutex_);
  // Only between calls, so that one append is never torn.
  if (writes_.writes() >= kMaxUncommittedWrites) KFS_RETURN_IF_ERROR(CommitLocked());
  const uint64_t start = offset.value_or(std::max(inode_->size(), writes_.end()));
  if (start > kMaxFileBytes - data.size()) return Error(EFBIG);
  KFS_RETURN_IF_ERROR(writes_.Add(start, /*append=*/!offset, data));
  credentials_ = writer;
  SetDirty(true);
  return start + data.size();
}

uint64_t OpenFile::Size() {
  const std::lock_guard lock(mutex_);
  return std::max(inode_->size(), writes_.end());
}

absl::StatusOr<InodePtr> OpenFile::Stat() {
  const std::lock_guard lock(mutex_);
  KFS_RETURN_IF_ERROR(CommitLocked());
  v1::Op op;
  op.mutable_stat();
  const rpc::ResultPtr result = Call(op);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  // The size must be that of the bytes which reads see.
  if (result->inode().generation() != inode_->generation()) return inode_;
  if (result->inode().version() > inode_->version()) KFS_RETURN_IF_ERROR(Fetch());
  return inode_;
}

absl::Status OpenFile::Truncate(uint64_t size, const v1::Credentials& writer) {
  const std::lock_guard lock(mutex_);
  KFS_RETURN_IF_ERROR(CommitLocked());
  credentials_ = writer;
  v1::Op op;
  op.mutable_set_attr()->set_size(size);
  const rpc::ResultPtr result = Call(op);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  Adopt(result->inode());
  return absl::OkStatus();
}

absl::Status OpenFile::Commit(uint64_t losses_seen) {
  const std::lock_guard lock(mutex_);
  KFS_RETURN_IF_ERROR(CommitLocked());
  return losses_ == losses_seen ? absl::OkStatus() : last_loss_;
}

void OpenFile::TryCommit() {
  const std::lock_guard lock(mutex_);
  CommitLocked().IgnoreError();
}

absl::Status OpenFile::CommitLocked() {
  if (!dirty_) return absl::OkStatus();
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
  // Sending them again could append twice.
  writes_.Clear();
  SetDirty(false);
  if (!status.ok()) {
    ++losses_;
    last_loss_ = Annotate(status, "writes may have been lost");
    return last_loss_;
  }
  Adopt(result->inode());
  Repack();
  return absl::OkStatus();
}

// Only tidies, so a failure is nobody's error.
void OpenFile::Repack() {
  const std::optional<Range> range = FindFragments(inode_->content());
  if (!range) return;
  std::string bytes(range->length, '\0');
  v1::Content packed;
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
  if (result->error() == 0) return Adopt(result->inode());
  if (!MayHaveRun(*result)) AbandonBlobs(transport(), std::array<const v1::Content*, 1>{&packed});
}

}  // namespace kestrelfs::libfs
