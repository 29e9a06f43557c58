#include "tools/transfer/entry.h"

#include <unistd.h>

#include <memory>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "tools/transfer/short_path.h"

namespace kestrelfs::transfer {

std::string Skipping(const Entry& entry) {
  return Cat("skipping ", Quote(entry.name), ": not a file, directory or symlink");
}

absl::Status NotCopied(std::string_view path) {
  return Error(ENXIO, Cat(Quote(path), ": it is not a regular file"));
}

uint32_t KeptPermissions(const Entry& entry) {
  uint32_t permissions = entry.mode & ALLPERMS;
  if (S_ISDIR(entry.mode)) return permissions;
  if ((permissions & S_ISUID) != 0 && entry.uid != geteuid()) permissions &= ~S_ISUID;
  if ((permissions & S_ISGID) != 0 && entry.gid != getegid()) permissions &= ~S_ISGID;
  return permissions;
}

absl::StatusOr<Reader> OpenLocalFile(const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const ShortPath short_path, ShortPath::Of(path));
  KFS_ASSIGN_OR_RETURN(LocalFile opened, LocalFile::Open(short_path.text(), O_RDONLY | O_NOFOLLOW));
  return [file = std::make_shared<LocalFile>(std::move(opened))](std::span<char> buffer) {
    return file->Read(buffer);
  };
}

absl::Status Pump(const Reader& read, const std::function<absl::Status(std::string_view)>& write) {
  const auto buffer = std::make_unique_for_overwrite<char[]>(kMiB);
  for (size_t count = kMiB; count == kMiB;) {
    if (InterruptScope::Poll()) return Error(EINTR);
    KFS_ASSIGN_OR_RETURN(count, read({buffer.get(), kMiB}));
    KFS_RETURN_IF_ERROR(write({buffer.get(), count}));
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::transfer
