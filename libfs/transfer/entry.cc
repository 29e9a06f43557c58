#include "libfs/transfer/entry.h"

#include <unistd.h>

#include <memory>

#include "common/interrupt.h"
#include "common/limits.h"

namespace kestrelfs::transfer {

uint32_t KeptPermissions(const Entry& entry) {
  uint32_t permissions = entry.mode & ALLPERMS;
  if (S_ISDIR(entry.mode)) return permissions;
  if ((permissions & S_ISUID) != 0 && entry.uid != geteuid()) permissions &= ~S_ISUID;
  if ((permissions & S_ISGID) != 0 && entry.gid != getegid()) permissions &= ~S_ISGID;
  return permissions;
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
