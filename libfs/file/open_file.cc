#include "libfs/file/open_file.h"

#include <algorithm>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "libfs/file/cleanup_scope.h"
#include "libfs/file/content_io.h"

namespace kestrelfs::libfs {

namespace {

absl::Status OldBytesGone() {
  return Error(ESTALE, "the file was replaced, and its old bytes are gone");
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
      address_{inode->id(), std::move(key), {}, std::move(credentials)},
      inode_(std::move(inode)) {}

OpenFile::~OpenFile() {
  session_.files().Prune(id_);
  if (!inode_->counted()) return;
  const CleanupScope brief;
  v1::Op op;
  op.mutable_count()->set_open(false);
  Call(op);
}

void OpenFile::NoteUnlinked() {
  const CleanupScope brief;
  const MutexLock lock(mutex_);
  v1::Op op;
  op.mutable_count()->set_open(true);
  if (const rpc::ResultPtr result = Call(op); result->error() == 0) AdoptResult(result->inode());
}

OpenFile::Pin OpenFile::Join(const InodePtr& opened, const v1::Grants& grants, bool follows) {
  const MutexLock lock(mutex_);
  address_.grants.MergeFrom(grants);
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
  const MutexLock lock(mutex_);
  if (!pin) {
    if (--followers_ > 0) return;
    unwanted_ = flusher_busy_;
    if (!flusher_busy_) Abandon(earlier_);
    Abandon(writes_);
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

void OpenFile::AdoptResult(const v1::Inode& inode, const rpc::ResultPtr& owner) {
  // Readers must not be left without content, which is out of reach once the file is replaced.
  if (!inode.has_content() && readers_.contains(inode.generation()) && Fetch().ok()) return;
  // A copy does not pin the reply that it came in, but a large inode is most of that anyway.
  const bool large = std::cmp_greater(inode.content().extents_size(), kMinUncommittedWrites);
  Adopt(large && owner != nullptr ? InodePtr(owner, &inode) : std::make_shared<v1::Inode>(inode));
}

void OpenFile::Observe(const v1::Inode& inode) {
  const MutexLock lock(mutex_);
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
  const MutexLock lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  if (!SeenBy(pin)->has_content()) KFS_RETURN_IF_ERROR(Fetch());
  if (!SeenBy(pin)->has_content()) return OldBytesGone();
  return SeenBy(pin);
}

absl::Status OpenFile::Renew(Pin pin, const v1::Inode& seen) {
  const MutexLock lock(mutex_);
  if (SeenBy(pin)->version() == seen.version()) KFS_RETURN_IF_ERROR(Fetch());
  if (SeenBy(pin)->version() != seen.version()) return absl::OkStatus();
  return SeenBy(pin) == inode_ ? MissingBlob() : OldBytesGone();
}

uint64_t OpenFile::Size(Pin pin) {
  const MutexLock lock(mutex_);
  const InodePtr seen = SeenBy(pin);
  return seen == inode_ ? End() : seen->size();
}

absl::StatusOr<InodePtr> OpenFile::Stat(Pin pin) {
  const MutexLock lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  v1::Op op;
  op.mutable_stat();
  const rpc::ResultPtr result = Call(op);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  if (result->inode().version() > inode_->version()) AdoptResult(result->inode());
  return SeenBy(pin);
}

absl::Status OpenFile::DescribeAsSource(Pin pin, v1::CloneOp& clone) {
  const MutexLock lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  address_.Describe(*clone.mutable_source());
  if (pin) clone.set_source_version(SeenBy(pin)->version());
  return absl::OkStatus();
}

absl::StatusOr<uint64_t> OpenFile::TakeClone(v1::Op& op, const v1::Credentials& writer) {
  const MutexLock lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  address_.credentials = writer;
  const rpc::ResultPtr result = Call(op);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  AdoptResult(result->inode(), result);
  return result->cloned();
}

absl::Status OpenFile::Truncate(uint64_t size, const v1::Credentials& writer) {
  const MutexLock lock(mutex_);
  KFS_RETURN_IF_ERROR(FlushLocked());
  address_.credentials = writer;
  v1::Op op;
  op.mutable_set_attr()->set_size(size);
  const rpc::ResultPtr result = Call(op);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  AdoptResult(result->inode());
  return absl::OkStatus();
}

}  // namespace kestrelfs::libfs
