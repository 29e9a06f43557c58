// What imports and exports share.
#ifndef KESTRELFS_LIBFS_TRANSFER_ENTRY_H_
#define KESTRELFS_LIBFS_TRANSFER_ENTRY_H_

#include <sys/stat.h>

#include <algorithm>
#include <functional>
#include <span>
#include <string>

#include "absl/status/statusor.h"
#include "common/status.h"
#include "common/time.h"
#include "kestrelfs/transfer.h"

namespace kestrelfs::transfer {

struct Entry {
  std::string name;   // Relative to the top. From an archive, it can be anything.
  uint32_t mode = 0;  // As st_mode.
  uint64_t size = 0;
  int64_t mtime_ns = 0;
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::string link;  // A symlink's target, or the name of the entry that a hard link repeats.

  bool is_hard_link() const { return !S_ISLNK(mode) && !link.empty(); }
};

// Fills the buffer unless the data ends first, and returns the count. Only a short count shows that
// the data was whole.
using Reader = std::function<absl::StatusOr<size_t>(std::span<char>)>;

inline int64_t ToNanos(int64_t seconds, int64_t nanoseconds = 0) {
  constexpr int64_t kLimit = INT64_MAX / std::nano::den - 1;
  return std::clamp(seconds, -kLimit, kLimit) * std::nano::den + nanoseconds;
}

inline void Count(uint32_t mode, uint64_t size, TransferCounts& counts) {
  if (S_ISREG(mode)) counts.bytes += size;
  ++(S_ISREG(mode)   ? counts.files
     : S_ISDIR(mode) ? counts.directories
     : S_ISLNK(mode) ? counts.symlinks
                     : counts.skipped);
}

inline TransferProgress ProgressOf(const TransferCounts& done, const TransferCounts& total) {
  auto work = [](const TransferCounts& counts) {
    constexpr uint64_t kBytesPerFile = 8192;  // These take about as long as a file does.
    return static_cast<double>(
        counts.bytes + kBytesPerFile * (counts.files + counts.directories + counts.symlinks));
  };
  return {done, total.files, work(done) >= work(total) ? 1 : work(done) / work(total)};
}

// The bits that a copy keeps. As with cp -p, set-id bits do not pass to another owner.
uint32_t KeptPermissions(const Entry& entry);

// Passes all that `read` gives to `write`.
absl::Status Pump(const Reader& read, const std::function<absl::Status(std::string_view)>& write);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_LIBFS_TRANSFER_ENTRY_H_
