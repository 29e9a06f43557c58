#include "common/base/local_file.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <filesystem>

#include "common/base/interrupt.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs {

namespace {

absl::Status CreateFolders(const std::filesystem::path& path, mode_t mode) {
  std::error_code ignored;
  if (std::filesystem::is_directory(path, ignored)) return absl::OkStatus();
  const std::filesystem::path parent = path.has_parent_path() ? path.parent_path() : ".";
  if (!std::filesystem::exists(parent, ignored) && parent != path && parent != ".") {
    KFS_RETURN_IF_ERROR(CreateFolders(parent, 0777));
  }
  if (mkdir(path.c_str(), mode) != 0) {
    absl::Status failure = SystemError(Cat("cannot create the folder ", Quote(path.native())));
    if (!std::filesystem::is_directory(path, ignored)) return failure;
  }
  return SyncFolder(parent);
}

}  // namespace

absl::StatusOr<LocalFile> LocalFile::Open(const std::string& path, int flags, mode_t mode) {
  const int fd = open(path.c_str(), flags | O_CLOEXEC, mode);
  if (fd < 0) return SystemError(Cat("cannot open ", Quote(path)));
  return LocalFile(fd, path);
}

absl::StatusOr<LocalFile> LocalFile::Duplicate(int fd, std::string name) {
  const int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
  if (copy < 0) return SystemError(Cat("cannot use ", Quote(name)));
  return LocalFile(copy, std::move(name));
}

LocalFile::~LocalFile() {
  if (fd_ >= 0) close(fd_);
}

template <typename Call>
absl::StatusOr<size_t> LocalFile::Transfer(size_t size, std::string_view verb, Call call) const {
  size_t done = 0;
  while (done < size) {
    const ssize_t count = call(done);
    if (count == 0) break;
    if (count > 0) {
      done += count;
      // A signal cuts a write to a pipe short, and the next one would block again.
      if (done < size && InterruptScope::Poll()) return Error(EINTR);
    } else if (errno != EINTR || InterruptScope::Poll()) {
      return SystemError(Cat("cannot ", verb, " ", Quote(path_)));
    }
  }
  return done;
}

absl::StatusOr<size_t> LocalFile::Read(std::span<char> buffer) const {
  return Transfer(buffer.size(), "read", [&](size_t done) {
    return read(fd_, buffer.data() + done, buffer.size() - done);
  });
}

absl::StatusOr<size_t> LocalFile::ReadAt(std::span<char> buffer, uint64_t offset) const {
  return Transfer(buffer.size(), "read", [&](size_t done) {
    return pread(fd_, buffer.data() + done, buffer.size() - done,
                 static_cast<off_t>(offset + done));
  });
}

absl::Status LocalFile::Write(std::string_view bytes) const {
  KFS_ASSIGN_OR_RETURN(const size_t written, Transfer(bytes.size(), "write", [&](size_t done) {
                         return write(fd_, bytes.data() + done, bytes.size() - done);
                       }));
  return written == bytes.size() ? absl::OkStatus() : Annotate(Error(ENOSPC), Quote(path_));
}

absl::Status LocalFile::WriteAt(std::string_view bytes, uint64_t offset) const {
  KFS_ASSIGN_OR_RETURN(const size_t written, Transfer(bytes.size(), "write", [&](size_t done) {
                         return pwrite(fd_, bytes.data() + done, bytes.size() - done,
                                       static_cast<off_t>(offset + done));
                       }));
  return written == bytes.size() ? absl::OkStatus() : Annotate(Error(ENOSPC), Quote(path_));
}

bool LocalFile::IsCold(uint64_t offset) const {
  char byte = 0;
  const iovec into{&byte, 1};
  return preadv2(fd_, &into, 1, static_cast<off_t>(offset), RWF_NOWAIT) < 0;
}

void LocalFile::Prefetch(uint64_t offset, size_t bytes) const {
  posix_fadvise(fd_, static_cast<off_t>(offset), static_cast<off_t>(bytes), POSIX_FADV_WILLNEED);
}

absl::Status LocalFile::Sync() const {
  return fdatasync(fd_) == 0 ? absl::OkStatus() : SystemError(Cat("cannot sync ", Quote(path_)));
}

absl::StatusOr<std::string> ReadSmallFile(const std::string& path, size_t max_bytes) {
  KFS_ASSIGN_OR_RETURN(const LocalFile file, LocalFile::Open(path, O_RDONLY));
  std::string bytes;
  for (std::array<char, 8192> buffer; bytes.size() <= max_bytes;) {
    KFS_ASSIGN_OR_RETURN(const size_t count, file.Read(buffer));
    bytes.append(buffer.data(), count);
    if (count < buffer.size()) break;
  }
  if (bytes.size() > max_bytes) return Annotate(Error(EFBIG), Quote(path));
  return bytes;
}

absl::Status ReplaceFile(const std::string& path, std::string_view bytes, mode_t mode) {
  const std::string temporary = Cat(path, ".", RandomId());
  KFS_ASSIGN_OR_RETURN(const LocalFile file,
                       LocalFile::Open(temporary, O_WRONLY | O_CREAT | O_EXCL, mode));
  absl::Status status = file.Write(bytes);
  if (status.ok()) status = file.Sync();
  if (status.ok() && rename(temporary.c_str(), path.c_str()) != 0)
    status = SystemError(Cat("cannot write ", Quote(path)));
  if (!status.ok()) unlink(temporary.c_str());
  return status.ok() ? SyncFolder(FolderOf(path)) : status;
}

std::string FolderOf(const std::string& path) {
  const std::filesystem::path whole(path);
  return whole.has_parent_path() ? whole.parent_path() : ".";
}

absl::Status SyncFolder(const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const LocalFile folder, LocalFile::Open(path, O_RDONLY | O_DIRECTORY));
  return fsync(folder.fd()) == 0 ? absl::OkStatus() : SystemError(Cat("cannot sync ", Quote(path)));
}

absl::Status CreateFolder(const std::string& path) {
  const std::filesystem::path folder(path);
  return CreateFolders(folder.has_filename() ? folder : folder.parent_path(), 0700);
}

}  // namespace kestrelfs
