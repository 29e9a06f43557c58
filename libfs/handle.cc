#include "libfs/handle.h"

#include <fcntl.h>
#include <unistd.h>

#include <utility>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/threads/fork.h"
#include "kestrelfs/client.h"
#include "libfs/file/content_io.h"
#include "libfs/file/file_locks.h"
#include "libfs/file/read_ahead.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/file_info.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs::libfs {

namespace {

// The part of a handle that belongs to one process. The handle shares in owning it with the calls
// in progress, so that a Close does not take it from under them.
struct Attachment {
  Attachment(Session& session, const v1::Key& key, const InodePtr& opened,
             const v1::Credentials& credentials, const v1::Grants& grants, bool follows)
      : file(OpenFile::Attach(session, key, opened, credentials)),
        pin(file->Join(opened, grants, follows)),
        reads(session.budget()) {}
  ~Attachment() { file->Leave(pin); }

  const std::shared_ptr<OpenFile> file;
  const OpenFile::Pin pin;
  const uint64_t losses_seen = file->losses();
  ReadAhead reads;

  // Orders writes with Close, so that none is accepted after the last commit.
  Mutex write_mutex;
  bool closed ABSL_GUARDED_BY(write_mutex) = false;
};

absl::StatusOr<size_t> ReadRangesOf(OpenFile& file, OpenFile::Pin pin,
                                    std::span<const File::Range> ranges) {
  for (;;) {
    KFS_ASSIGN_OR_RETURN(const InodePtr inode, file.Snapshot(pin));
    std::vector<rpc::BlobJob> jobs;
    size_t total = 0;
    for (const auto& [offset, buffer] : ranges) {
      if (offset >= inode->size()) continue;
      const size_t count = std::min<uint64_t>(buffer.size(), inode->size() - offset);
      KFS_RETURN_IF_ERROR(PlanRead(inode->content(), offset, buffer.first(count), jobs));
      total += count;
    }
    file.transport().Read(jobs);
    const absl::Status status = FirstFailure(jobs);
    if (status.ok()) return total;
    if (ErrorNumber(status) != ENOENT) return status;
    KFS_RETURN_IF_ERROR(file.Renew(pin, *inode));
  }
}

// The File that Client::Open returns, which its caller owns. It keeps its context, and so its
// session, alive. Thread-safe.
//
// A forked child inherits it, perhaps in the middle of another thread's call. Its own mutexes are
// therefore fork-safe, and all that is not is in the Attachment, which the child makes anew.
class Handle final : public File {
 public:
  Handle(std::shared_ptr<const Context> context, Session& session, const v1::Op& open,
         const v1::Result& opened, int flags)
      : context_(std::move(context)),
        path_(open.path()),
        flags_(flags),
        credentials_(open.credentials()),
        key_(opened.key()),
        grants_(opened.grants()),
        opened_(std::make_shared<v1::Inode>(opened.inode())),
        opened_as_(InfoOf(*context_, opened)),
        attachment_(std::make_shared<Attachment>(session, key_, opened_, credentials_, grants_,
                                                 follows())) {}

  ~Handle() override { Handle::Close().IgnoreError(); }

  absl::StatusOr<size_t> Read(std::span<char> buffer) override {
    const MutexLock lock(position_mutex_);
    KFS_ASSIGN_OR_RETURN(const size_t count, Pread(buffer, position_));
    position_ += count;
    return count;
  }

  absl::StatusOr<size_t> Pread(std::span<char> buffer, uint64_t offset) override {
    return Reading([&](Attachment& attachment) {
      return attachment.reads.Read(*attachment.file, attachment.pin, offset, buffer);
    });
  }

  absl::StatusOr<size_t> ReadRanges(std::span<const Range> ranges) override {
    return Reading([&](Attachment& attachment) {
      return ReadRangesOf(*attachment.file, attachment.pin, ranges);
    });
  }

  absl::Status Write(std::string_view data) override {
    const MutexLock lock(position_mutex_);
    KFS_ASSIGN_OR_RETURN(position_, WriteAt(data, position_, appends()));
    return absl::OkStatus();
  }

  absl::Status Pwrite(std::string_view data, uint64_t offset) override {
    return WriteAt(data, offset, appends()).status();
  }

  absl::Status Append(std::string_view data) override {
    return WriteAt(data, 0, /*append=*/true).status();
  }

  absl::StatusOr<uint64_t> Seek(int64_t offset, int whence) override {
    const MutexLock lock(position_mutex_);
    const uint64_t current = position_;
    auto find = [&](Attachment& attachment) -> absl::StatusOr<uint64_t> {
      if (whence == SEEK_DATA || whence == SEEK_HOLE) {
        KFS_ASSIGN_OR_RETURN(const InodePtr inode, attachment.file->Snapshot(attachment.pin));
        return FindDataOrHole(*inode, offset, whence == SEEK_DATA);
      }
      if (whence != SEEK_SET && whence != SEEK_CUR && whence != SEEK_END) return Error(EINVAL);
      const uint64_t base = whence == SEEK_SET   ? 0
                            : whence == SEEK_CUR ? current
                                                 : attachment.file->Size(attachment.pin);
      int64_t target = 0;
      if (__builtin_add_overflow(base, offset, &target) || target < 0) return Error(EINVAL);
      return target;
    };
    KFS_ASSIGN_OR_RETURN(position_, With<uint64_t>(find));
    return position_;
  }

  absl::StatusOr<uint64_t> Size() override {
    return With<uint64_t>([](Attachment& attachment) -> absl::StatusOr<uint64_t> {
      return attachment.file->Size(attachment.pin);
    });
  }

  absl::Status Truncate(uint64_t size) override {
    return Do([&](Attachment& attachment) {
      if (!writable()) return Error(EINVAL, "the file is not open for writing");
      return attachment.file->Truncate(size, credentials_);
    });
  }

  absl::StatusOr<FileInfo> Stat() override {
    return With<FileInfo>([](Attachment& attachment) -> absl::StatusOr<FileInfo> {
      KFS_ASSIGN_OR_RETURN(const InodePtr inode, attachment.file->Stat(attachment.pin));
      return InfoOf(*inode);
    });
  }

  const FileInfo& opened_as() const override { return opened_as_; }

  absl::Status TryLock(const FileLock& lock) override {
    return Do([&](Attachment& attachment) {
      return RequestLock(attachment.file->transport(), OpOnFile(), lock, /*only_test=*/false)
          .status();
    });
  }

  absl::StatusOr<std::optional<FileLock>> FindLock(const FileLock& lock) override {
    return With<std::optional<FileLock>>([&](Attachment& attachment) {
      return RequestLock(attachment.file->transport(), OpOnFile(), lock, /*only_test=*/true);
    });
  }

  absl::Status Sync() override {
    return Do(
        [](Attachment& attachment) { return attachment.file->Commit(attachment.losses_seen); });
  }

  absl::Status Close() override {
    const InterruptScope::Locked locked;
    MutexLock lock(mutex_);
    if (std::exchange(closed_, true)) return About(path_, Error(EBADF));
    DropIfInherited();
    const std::shared_ptr<Attachment> attachment = std::move(attachment_);
    lock.Unlock();
    if (attachment == nullptr || !writable()) return absl::OkStatus();
    const MutexLock writing(attachment->write_mutex);
    attachment->closed = true;
    return About(path_, attachment->file->Commit(attachment->losses_seen));
  }

  // Fails if the servers cannot share these bytes; the caller then copies them.
  absl::StatusOr<uint64_t> ShareRange(Handle& from, uint64_t from_offset, uint64_t offset,
                                      uint64_t length) {
    v1::Op op;
    v1::CloneOp::Range& range = *op.mutable_clone()->mutable_range();
    range.set_source_offset(from_offset);
    range.set_offset(offset);
    range.set_length(length);
    const Transport* connection = nullptr;
    KFS_RETURN_IF_ERROR(from.Do([&](Attachment& attachment) {
      connection = &attachment.file->transport();
      return attachment.file->DescribeAsSource(attachment.pin, *op.mutable_clone());
    }));
    return With<uint64_t>([&](Attachment& attachment) -> absl::StatusOr<uint64_t> {
      if (connection != &attachment.file->transport()) return Error(EXDEV);
      return attachment.file->TakeClone(op, credentials_);
    });
  }

  absl::Status CheckMayCopyFrom(const Handle& from) const {
    if ((from.flags_ & O_ACCMODE) == O_WRONLY)
      return About(from.path_, Error(EBADF, "the file is not open for reading"));
    if (from.opened_as_.is_directory()) return About(from.path_, Error(EISDIR));
    if (writable() && !appends()) return absl::OkStatus();
    return About(path_, Error(EBADF, "the file is not open for writing at an offset"));
  }

 private:
  bool writable() const { return (flags_ & O_ACCMODE) != O_RDONLY; }
  bool appends() const { return (flags_ & O_APPEND) != 0; }
  // A mount's readers share one page cache, so none of them can stay with old bytes.
  bool follows() const { return writable() || (context_->base() && (flags_ & kOpenToKeep) == 0); }

  v1::Op OpOnFile() const {
    v1::Op op;
    *op.mutable_credentials() = credentials_;
    *op.mutable_handle()->mutable_key() = key_;
    *op.mutable_handle()->mutable_grants() = grants_;
    op.mutable_handle()->set_inode_id(opened_->id());
    return op;
  }

  absl::StatusOr<uint64_t> WriteAt(std::string_view data, uint64_t offset, bool append) {
    return With<uint64_t>([&](Attachment& attachment) -> absl::StatusOr<uint64_t> {
      if (!writable()) return Error(EBADF, "the file is not open for writing");
      if (data.empty()) return offset;
      const std::optional<uint64_t> place = append ? std::nullopt : std::optional(offset);
      const MutexLock writing(attachment.write_mutex);
      if (attachment.closed) return Error(EBADF);
      return attachment.file->Write(place, data, credentials_, /*sync=*/(flags_ & O_DSYNC) != 0);
    });
  }

  template <typename Value, typename Body>
  absl::StatusOr<Value> With(Body body) {
    Value value{};
    KFS_RETURN_IF_ERROR(Do([&](Attachment& attachment) {
      KFS_ASSIGN_OR_RETURN(value, body(attachment));
      return absl::OkStatus();
    }));
    return value;
  }

  absl::StatusOr<size_t> Reading(absl::FunctionRef<absl::StatusOr<size_t>(Attachment&)> read) {
    return With<size_t>([&](Attachment& attachment) -> absl::StatusOr<size_t> {
      if ((flags_ & O_ACCMODE) == O_WRONLY) return Error(EBADF, "the file is not open for reading");
      if (opened_as_.is_directory()) return Error(EISDIR);
      KFS_ASSIGN_OR_RETURN(const size_t count, read(attachment));
      attachment.file->transport().Count(Counter::kBytesRead, count);
      return count;
    });
  }

  absl::Status Do(absl::FunctionRef<absl::Status(Attachment&)> body) {
    const InterruptScope::Locked locked;
    const absl::StatusOr<std::shared_ptr<Attachment>> attachment = Attached();
    return About(path_, attachment.ok() ? body(**attachment) : attachment.status());
  }

  // In a forked child, opens the file again in the child's own session.
  absl::StatusOr<std::shared_ptr<Attachment>> Attached() {
    const MutexLock lock(mutex_);
    if (closed_) return Error(EBADF);
    DropIfInherited();
    if (attachment_ != nullptr) return attachment_;
    KFS_ASSIGN_OR_RETURN(Session * session, context_->session());
    v1::Op op = OpOnFile();
    op.mutable_open()->set_read((flags_ & O_ACCMODE) != O_WRONLY);
    Request request{.op = &op};
    session->transport().Execute({&request, 1});
    KFS_RETURN_IF_ERROR(rpc::StatusOf(*request.result));
    attachment_ = std::make_shared<Attachment>(*session, request.result->key(), opened_,
                                               credentials_, grants_, follows());
    attachment_->file->Observe(request.result->inode());
    return attachment_;
  }

  // The parent's attachment is leaked on purpose: destroying it would touch the parent's session.
  void DropIfInherited() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    if (std::exchange(generation_, ForkGeneration()) == ForkGeneration()) return;
    std::construct_at(&attachment_);
  }

  const std::shared_ptr<const Context> context_;
  const std::string path_;  // As opened, for errors.
  const int flags_;
  const v1::Credentials credentials_;
  const v1::Key key_;
  const v1::Grants grants_;
  const InodePtr opened_;  // A copy, so as not to pin the reply that it came in.
  const FileInfo opened_as_;

  ForkSafeMutex position_mutex_;  // Taken before mutex_.
  uint64_t position_ ABSL_GUARDED_BY(position_mutex_) = 0;

  ForkSafeMutex mutex_;
  bool closed_ ABSL_GUARDED_BY(mutex_) = false;
  uint32_t generation_ ABSL_GUARDED_BY(mutex_) = ForkGeneration();
  std::shared_ptr<Attachment> attachment_ ABSL_GUARDED_BY(mutex_);
};

absl::Status CheckFlags(int flags) {
  if ((flags & O_ACCMODE) == O_ACCMODE)
    return Error(EINVAL, "choose one of O_RDONLY, O_WRONLY and O_RDWR");
  if ((flags & O_PATH) != 0 || (flags & O_TMPFILE) == O_TMPFILE) {
    return Error(EOPNOTSUPP, "O_PATH and O_TMPFILE are not supported");
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<uint64_t> CloneRangeOf(File& from, uint64_t from_offset, File& to,
                                      uint64_t to_offset, uint64_t length) {
  auto* const source = dynamic_cast<Handle*>(&from);
  auto* const target = dynamic_cast<Handle*>(&to);
  if (source == nullptr || target == nullptr) return Error(EXDEV, "these are not LibFS's files");
  KFS_RETURN_IF_ERROR(target->CheckMayCopyFrom(*source));
  KFS_ASSIGN_OR_RETURN(const uint64_t size, from.Size());
  length = std::min(length, size - std::min(size, from_offset));
  if (length == 0) return 0;
  if (size > kMaxHeadBytes) {
    absl::StatusOr<uint64_t> shared = target->ShareRange(*source, from_offset, to_offset, length);
    const int error = ErrorNumber(shared.status());
    if (error == EMSGSIZE && from_offset < kMaxHeadBytes) {
      length = std::min(length, kMaxHeadBytes - from_offset);  // The next call is past the head.
    } else if (error != ESTALE && error != EAGAIN && error != ENOSYS && error != EXDEV) {
      return shared;
    }
  }
  std::string bytes(std::min<uint64_t>(length, kMaxBlobBytes), '\0');
  KFS_ASSIGN_OR_RETURN(const size_t count, from.Pread(bytes, from_offset));
  KFS_RETURN_IF_ERROR(to.Pwrite({bytes.data(), count}, to_offset));
  return count;
}

absl::StatusOr<std::unique_ptr<File>> OpenHandle(std::shared_ptr<const Context> context,
                                                 std::string_view path, int flags, uint32_t mode) {
  KFS_RETURN_IF_ERROR(About(path, CheckFlags(flags)));
  KFS_ASSIGN_OR_RETURN(Session * session, context->session());
  if (session->files().size() >= kMaxOpenFiles) return About(path, Error(EMFILE));
  Batch batch(*context);
  v1::OpenOp& open = *batch.Add(path).mutable_open();
  open.set_read((flags & O_ACCMODE) != O_WRONLY);
  open.set_write((flags & O_ACCMODE) != O_RDONLY);
  open.set_create((flags & O_CREAT) != 0);
  open.set_exclusive((flags & O_EXCL) != 0);
  open.set_truncate((flags & O_TRUNC) != 0);
  open.set_no_follow((flags & O_NOFOLLOW) != 0);
  open.set_execute((flags & kOpenToExecute) != 0);
  open.set_directory((flags & O_DIRECTORY) != 0);
  if (open.create()) batch.SetMode(mode, /*apply_umask=*/true, *open.mutable_mode());
  batch.Run();
  KFS_RETURN_IF_ERROR(batch.status(0));
  if (open.read() && S_ISREG(batch.result(0)->inode().mode()))
    session->transport().Count(Counter::kFilesRead, 1);
  return std::make_unique<Handle>(std::move(context), *session, batch.op(0), *batch.result(0),
                                  flags);
}

}  // namespace kestrelfs::libfs
