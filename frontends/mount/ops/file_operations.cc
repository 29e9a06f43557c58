// The kernel passes each write on at once, and LibFS gathers them. An open asks the servers, and
// keeps the kernel's pages only if the file has not changed, which gives close-to-open consistency.
#include <fcntl.h>
#include <unistd.h>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "frontends/mount/ops/operations.h"
#include "frontends/mount/volume.h"
#include "frontends/mount/workers.h"
#include "kestrelfs/error.h"

namespace kestrelfs::mount {

namespace {

// Appends are told apart write by write, since fcntl can change the flag and mmap ignores it.
int FlagsOf(const fuse_file_info& info) {
  const int access = (info.flags & O_ACCMODE) == O_ACCMODE ? O_RDWR : info.flags & O_ACCMODE;
  return access | O_NOFOLLOW | (info.flags & (O_CREAT | O_EXCL | O_TRUNC | kOpenToExecute));
}

void Attach(Volume& volume, std::unique_ptr<File> file, fuse_file_info& info) {
  const FileInfo& opened = file->opened_as();
  const bool writable = (info.flags & O_ACCMODE) != O_RDONLY;
  info.keep_cache = volume.nodes().SwapCachedVersion(opened.inode, opened.version) ? 1 : 0;
  volume.nodes().CountOpens(opened.inode, 1);
  if (writable) volume.nodes().CountWriters(opened.inode, 1);
  info.fh = reinterpret_cast<uintptr_t>(
      new OpenedFile{std::move(file), writable, volume.NextFileNumber()});
}

absl::Status StoreWrites(const OpenedFile& opened) {
  if (!opened.written) return absl::OkStatus();
  AboutToWait();
  return opened.file->Sync();
}

void Detach(Volume& volume, const fuse_file_info* info) {
  const std::unique_ptr<OpenedFile> opened(&OpenedFile::Of(info));
  File& file = *opened->file;
  // Only what was written through a mapping is left by now, and nobody waits for this answer.
  const absl::Status stored = StoreWrites(*opened);
  if (!stored.ok()) fuse_log(FUSE_LOG_ERR, "writes were lost: %s\n", CauseOf(stored).c_str());
  volume.locks().ReleaseAll(file);
  volume.nodes().CountOpens(file.opened_as().inode, -1);
  if (opened->writable) volume.nodes().CountWriters(file.opened_as().inode, -1);
}

absl::StatusOr<std::unique_ptr<File>> OpenNode(fuse_req_t request, fuse_ino_t node, int flags) {
  Volume& volume = Volume::Of(request);
  const pid_t thread = fuse_req_ctx(request)->pid;
  std::unique_ptr<File> early = volume.early_opens().Take(thread, node);
  if (early != nullptr && flags == (O_RDONLY | O_NOFOLLOW)) {
    volume.estale_retries().Take({thread});
    return early;
  }
  const bool changes = (flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) != 0;
  const int reading = (flags & kOpenToExecute) != 0     ? X_OK
                      : (flags & O_ACCMODE) != O_WRONLY ? R_OK
                                                        : 0;
  const Volume::Requester requester =
      volume.RequesterOf(request, {{node, reading | (changes ? W_OK : 0)}});
  std::unique_ptr<File> file;
  auto open = [&](const Client& client) {
    KFS_ASSIGN_OR_RETURN(file, client.Open("", flags));
    return absl::OkStatus();
  };
  KFS_RETURN_IF_ERROR(changes ? volume.Change(requester, {node}, open)
                              : open(*volume.At(requester, node)));
  if (!changes) KFS_RETURN_IF_ERROR(volume.CheckName(thread, file->opened_as()));
  return file;
}

void Open(fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
  Volume& volume = Volume::Of(request);
  const Instant start = Now();
  absl::StatusOr<std::unique_ptr<File>> file =
      OpenNode(request, node, FlagsOf(*info) & ~(O_CREAT | O_EXCL));
  if (!file.ok()) return Reply(request, file.status());
  const FileInfo& opened = (*file)->opened_as();
  // The kernel would take the size that it has for the file's end.
  if (!volume.nodes().WasShown(opened)) volume.Invalidate(node, /*pages=*/false);
  volume.nodes().Update(opened, start);
  Attach(volume, *std::move(file), *info);
  if (fuse_reply_open(request, info) != 0) Detach(volume, info);
}

void Create(fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode,
            fuse_file_info* info) {
  Volume& volume = Volume::Of(request);
  const Instant start = Now();
  std::unique_ptr<File> file;
  const Volume::Requester requester = volume.RequesterOf(request, {{parent, W_OK | X_OK}});
  const absl::Status status = volume.Change(requester, {parent, name}, [&](const Client& client) {
    KFS_ASSIGN_OR_RETURN(file, client.Open(name, FlagsOf(*info) | O_CREAT, mode));
    return absl::OkStatus();
  });
  // Another client has just put something there that only the kernel can open.
  const bool unusual = ErrnoOf(status) == ELOOP || ErrnoOf(status) == ENXIO;
  if (!status.ok()) return Reply(request, unusual ? Error(ESTALE) : status);
  const fuse_entry_param entry = volume.Enter(file->opened_as(), start, parent, name);
  if (file->opened_as().version == 0) {
    volume.nodes().NoteChild(parent, file->opened_as());
  } else {
    volume.nodes().Expire(parent);
  }
  Attach(volume, std::move(file), *info);
  if (fuse_reply_create(request, &entry, info) == 0) return;
  Detach(volume, info);
  volume.nodes().Forget(entry.ino, 1);
}

void Read(fuse_req_t request, fuse_ino_t, size_t size, off_t offset, fuse_file_info* info) {
  thread_local std::string buffer;
  if (buffer.size() < size) buffer.resize(size);
  const absl::StatusOr<size_t> count =
      OpenedFile::Of(info).file->Pread({buffer.data(), size}, offset);
  if (!count.ok()) return Reply(request, count.status());
  fuse_reply_buf(request, buffer.data(), *count);
}

void Write(fuse_req_t request, fuse_ino_t, const char* data, size_t size, off_t offset,
           fuse_file_info* info) {
  File& file = *OpenedFile::Of(info).file;
  OpenedFile::Of(info).written = true;
  const bool append = (info->flags & O_APPEND) != 0 && info->writepage == 0;
  absl::Status status = append ? file.Append({data, size}) : file.Pwrite({data, size}, offset);
  // The kernel follows such a write with an fsync, except under O_DIRECT.
  if (status.ok() && (info->flags & O_DSYNC) != 0) status = file.Sync();
  if (!status.ok()) return Reply(request, status);
  fuse_reply_write(request, size);
}

void CopyRange(fuse_req_t request, fuse_ino_t, off_t from_offset, fuse_file_info* from, fuse_ino_t,
               off_t to_offset, fuse_file_info* to, size_t length, int flags) {
  if (flags != 0) return Reply(request, Error(EINVAL));
  AboutToWait();
  OpenedFile::Of(to).written = true;
  // The reply has 32 bits for the count.
  const absl::StatusOr<uint64_t> count =
      Client::CloneRange(*OpenedFile::Of(from).file, from_offset, *OpenedFile::Of(to).file,
                         to_offset, std::min(length, 2 * kGiB - kMaxBlobBytes));
  if (!count.ok()) return Reply(request, count.status());
  fuse_reply_write(request, *count);
}

void Flush(fuse_req_t request, fuse_ino_t, fuse_file_info* info) {
  const OpenedFile& opened = OpenedFile::Of(info);
  absl::Status status = StoreWrites(opened);
  status.Update(Volume::Of(request).locks().ReleaseOwner(*opened.file, info->lock_owner));
  Reply(request, status);
}

void Seek(fuse_req_t request, fuse_ino_t, off_t offset, int whence, fuse_file_info* info) {
  const absl::StatusOr<uint64_t> found = OpenedFile::Of(info).file->Seek(offset, whence);
  if (!found.ok()) return Reply(request, found.status());
  fuse_reply_lseek(request, static_cast<off_t>(*found));
}

}  // namespace

void AddFileOperations(fuse_lowlevel_ops& table) {
  table.open = Open;
  table.create = Create;
  table.read = Read;
  table.write = Write;
  table.copy_file_range = CopyRange;
  table.flush = Flush;
  table.fsync = [](fuse_req_t request, fuse_ino_t, int, fuse_file_info* info) {
    Reply(request, OpenedFile::Of(info).file->Sync());
  };
  table.release = [](fuse_req_t request, fuse_ino_t, fuse_file_info* info) {
    Detach(Volume::Of(request), info);
    fuse_reply_err(request, 0);
  };
  table.lseek = Seek;
}

}  // namespace kestrelfs::mount
