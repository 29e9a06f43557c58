// What imports, exports and copies share.
#ifndef KESTRELFS_TOOLS_TRANSFER_ENTRY_H_
#define KESTRELFS_TOOLS_TRANSFER_ENTRY_H_

#include <sys/stat.h>

#include <algorithm>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "kestrelfs/transfer.h"

namespace kestrelfs::transfer {

struct RemoteObject;

struct Entry {
  std::string name;   // Relative to the top. From an archive, it can be anything.
  uint32_t mode = 0;  // As st_mode.
  uint64_t size = 0;
  int64_t mtime_ns = 0;
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::string link;      // A symlink's target.
  std::string original;  // For a hard link, the name of the earlier entry that it repeats.
  std::vector<Xattr> xattrs;
  // For a file whose bytes lie in an object, one after the other: which, and from where on.
  std::shared_ptr<const RemoteObject> object;
  std::optional<uint64_t> offset;

  bool is_hard_link() const { return !original.empty(); }
};

enum class Keep {
  kContents,  // As cp -r: bytes, symlinks, and modes under the umask.
  kAll,       // Also exact modes, times, extended attributes and hard links.
};

// Gets the error of one entry, and returns OK to go on without that entry.
using OnFailure = std::function<absl::Status(const absl::Status&)>;

inline bool IsSpecial(uint32_t mode) { return !S_ISREG(mode) && !S_ISDIR(mode) && !S_ISLNK(mode); }

// The warning and the error for a special file.
std::string Skipping(const Entry& entry);
absl::Status NotCopied(std::string_view path);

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

inline void AddCounts(const TransferCounts& more, TransferCounts& sum) {
  for (const auto field :
       {&TransferCounts::files, &TransferCounts::directories, &TransferCounts::symlinks,
        &TransferCounts::bytes, &TransferCounts::unchanged, &TransferCounts::skipped})
    sum.*field += more.*field;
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

// Follows no symlink. The path may be of any length.
absl::StatusOr<Reader> OpenLocalFile(const std::string& path);

// Passes all that `read` gives to `write`.
absl::Status Pump(const Reader& read, const std::function<absl::Status(std::string_view)>& write);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_ENTRY_H_
