// cat and cp.
#include <unistd.h>

#include <cstdio>
#include <filesystem>
#include <functional>
#include <memory>
#include <span>

#include "cli/commands.h"
#include "cli/destination.h"
#include "common/limits.h"
#include "common/local_file.h"
#include "common/random.h"

namespace kestrelfs::cli {

namespace {

constexpr std::string_view kLocalPrefix = "local:";

struct Source {
  std::function<absl::StatusOr<size_t>(std::span<char>)> read;
  uint32_t mode = 0666;
};

bool IsLocal(std::string_view path) { return path.starts_with(kLocalPrefix); }

std::string Bare(std::string_view path) {
  return std::string(path.substr(IsLocal(path) ? kLocalPrefix.size() : 0));
}

absl::StatusOr<Source> OpenSource(const Client& client, const std::string& path) {
  if (IsLocal(path)) {
    KFS_ASSIGN_OR_RETURN(LocalFile opened, LocalFile::Open(Bare(path), O_RDONLY));
    const auto file = std::make_shared<LocalFile>(std::move(opened));
    struct stat info;
    if (fstat(file->fd(), &info) != 0) return SystemError(Quote(Bare(path)));
    if (S_ISDIR(info.st_mode))
      return Error(EISDIR, Cat(Quote(Bare(path)), " is a folder; use 'kestrelfs import'"));
    return Source{[file](std::span<char> buffer) { return file->Read(buffer); },
                  info.st_mode & ACCESSPERMS};
  }
  KFS_ASSIGN_OR_RETURN(const std::shared_ptr<File> file, client.Open(path));
  return Source{[file](std::span<char> buffer) { return file->Read(buffer); },
                file->opened_as().mode & ACCESSPERMS};
}

absl::Status Drain(const Source& source, absl::FunctionRef<absl::Status(std::string_view)> sink) {
  const auto buffer = std::make_unique_for_overwrite<char[]>(kMaxBlobBytes);
  for (;;) {
    KFS_ASSIGN_OR_RETURN(const size_t count, source.read({buffer.get(), kMaxBlobBytes}));
    if (count == 0) return absl::OkStatus();
    KFS_RETURN_IF_ERROR(sink({buffer.get(), count}));
  }
}

// A failure leaves a file that was there as it was.
absl::Status WriteLocal(const Source& source, const std::string& path) {
  std::error_code ignored;
  const std::filesystem::file_status existing = std::filesystem::status(path, ignored);
  const bool replace = !exists(existing) || is_regular_file(existing);
  const std::filesystem::path real = is_regular_file(existing)
                                         ? std::filesystem::canonical(path, ignored)
                                         : std::filesystem::path(path);
  const std::string written =
      replace ? (real.parent_path() / Cat(".kestrelfs-", RandomId())).native() : path;
  const mode_t mode = exists(existing) ? static_cast<mode_t>(existing.permissions()) : source.mode;
  KFS_ASSIGN_OR_RETURN(const LocalFile file,
                       LocalFile::Open(written, O_WRONLY | (replace ? O_CREAT | O_EXCL : 0), mode));
  absl::Status status = Drain(source, [&](std::string_view bytes) { return file.Write(bytes); });
  if (!replace) return status;
  if (status.ok()) status = file.Sync();
  if (status.ok() && std::rename(written.c_str(), real.c_str()) != 0)
    status = SystemError(Quote(path));
  if (!status.ok()) unlink(written.c_str());
  return status;
}

absl::Status CopyFile(const Client& client, const std::string& from, const std::string& to) {
  KFS_ASSIGN_OR_RETURN(const Source source, OpenSource(client, from));
  return IsLocal(to) ? WriteLocal(source, Bare(to))
                     : client.WriteFileFrom(to, source.read, {.mode = source.mode});
}

absl::Status CheckOutside(const Client& client, const std::string& to, const FileInfo& source) {
  const absl::StatusOr<FileInfo> existing = client.Stat(to);
  for (std::string above(existing.ok() ? to : ParentPath(to));; above += "/..") {
    KFS_ASSIGN_OR_RETURN(const FileInfo info, client.Stat(above));
    if (info.inode == source.inode)
      return Error(EINVAL, Cat("cannot copy a directory into itself, at ", Quote(to)));
    if (info.inode == kRootId) return absl::OkStatus();
  }
}

absl::Status CopyTree(const Client& client, const std::string& from, const FileInfo& source,
                      const std::string& to) {
  KFS_RETURN_IF_ERROR(CheckOutside(client, to, source));
  KFS_RETURN_IF_ERROR(client.MakeDirs(to, source.mode | S_IRWXU));
  return client.Walk(from,
                     [&](const std::string& directory, std::span<const DirEntry> entries) {
                       for (const DirEntry& entry : entries) {
                         const std::string path = JoinPath(directory, entry.name);
                         const std::string copy =
                             JoinPath(to, path.substr(path.find_first_not_of('/', from.size())));
                         if (S_ISDIR(entry.type)) {
                           KFS_RETURN_IF_ERROR(client.MakeDirs(copy, entry.info->mode | S_IRWXU));
                         } else if (S_ISLNK(entry.type)) {
                           KFS_ASSIGN_OR_RETURN(const std::string target, client.ReadLink(path));
                           KFS_RETURN_IF_ERROR(client.Symlink(target, copy));
                         } else {
                           KFS_RETURN_IF_ERROR(CopyFile(client, path, copy));
                         }
                       }
                       return absl::OkStatus();
                     },
                     {.with_info = true});
}

absl::Status CopyOne(const Invocation& invocation, const std::string& from, const std::string& to) {
  const Client& client = invocation.client();
  if (IsLocal(from)) return CopyFile(client, from, to);
  KFS_ASSIGN_OR_RETURN(const FileInfo info, client.Stat(from));
  if (!info.is_directory()) return CopyFile(client, from, to);
  if (IsLocal(to))
    return Error(EISDIR, Cat(Quote(from), " is a directory; use 'kestrelfs export'"));
  if (!invocation.arguments().recursive)
    return Error(EISDIR, Cat(Quote(from), " is a directory; use -r to copy it"));
  return CopyTree(client, from, info, to);
}

bool IsDirectory(const Client& client, const std::string& path) {
  std::error_code ignored;
  return IsLocal(path) ? std::filesystem::is_directory(Bare(path), ignored)
                       : client.Stat(path).value_or(FileInfo{}).is_directory();
}

}  // namespace

absl::Status Concatenate(Invocation& invocation) {
  for (const std::string& path : invocation.arguments().paths) {
    const absl::StatusOr<std::unique_ptr<File>> file = invocation.client().Open(path);
    invocation.Report(!file.ok()
                          ? file.status()
                          : Drain({[&](std::span<char> buffer) { return (*file)->Read(buffer); }},
                                  [](std::string_view bytes) {
                                    return std::fwrite(bytes.data(), 1, bytes.size(), stdout) ==
                                                   bytes.size()
                                               ? absl::OkStatus()
                                               : SystemError("cannot write the output");
                                  }));
  }
  return absl::OkStatus();
}

absl::Status Copy(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const bool into_directory = IsDirectory(invocation.client(), arguments.paths.back());
  for (const std::string& source : std::span(arguments.paths).first(arguments.paths.size() - 1)) {
    KFS_ASSIGN_OR_RETURN(const std::string destination,
                         DestinationOf(arguments, Bare(source), into_directory));
    invocation.Report(CopyOne(invocation, source, destination));
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
