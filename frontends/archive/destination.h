#ifndef KESTRELFS_FRONTENDS_ARCHIVE_DESTINATION_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_DESTINATION_H_

#include "frontends/archive/file_fetcher.h"
#include "kestrelfs/client.h"

namespace kestrelfs::archive {

// Where a restore writes. It replaces what is in the way, except a directory, and never writes
// through a symlink. Owners and trusted attributes are set only for root. RestoreTree owns it. Once
// MakeTop has returned, any thread may call it.
class Destination {
 public:
  using Item = FileFetcher::File;
  using Write = std::function<absl::Status(uint64_t offset, std::string_view bytes)>;

  virtual ~Destination() = default;

  // The other calls take only paths that start with what this gives.
  virtual absl::StatusOr<std::string> Resolve(const std::string& path) = 0;
  virtual bool keeps_tags() const = 0;
  // Only the inode, mode, size, mtime and content tag count. ENOENT for what is missing.
  virtual std::vector<absl::StatusOr<FileInfo>> Look(std::span<const std::string> paths) = 0;
  // Also makes its parents.
  virtual absl::Status MakeTop(const Item& top) = 0;
  // Their parents are there. Until FinishDirectories they stay open to their owner, and closed to
  // all whom they will shut out.
  virtual absl::Status MakeDirectories(std::span<const Item> directories) = 0;
  // None is inside another.
  virtual absl::Status FinishDirectories(std::span<const Item> directories) = 0;

  virtual absl::Status WriteSmall(std::span<const Item* const> files) = 0;
  // `fill` passes the bytes in order. What it leaves out is a hole.
  virtual absl::Status WriteLarge(const Item& file,
                                  const std::function<absl::Status(const Write&)>& fill) = 0;
  // A symlink, a FIFO, a socket or a device.
  virtual absl::Status MakeSpecial(const Item& node) = 0;
  virtual absl::Status Link(const std::string& original, const std::string& path) = 0;

  // Movers keep out of each other's way by these. A lease ends with its holder. Needs MakeTop.
  virtual absl::StatusOr<bool> TryLease(uint32_t number) = 0;
  virtual absl::Status EndLease(uint32_t number) = 0;
  // Makes it all durable.
  virtual absl::Status Sync(const std::string& directory) = 0;
};

std::unique_ptr<Destination> MakeClusterDestination(const Client& client);
std::unique_ptr<Destination> MakeLocalDestination();

inline bool MayRestore(const Entry::Xattr& xattr, bool as_root) {
  return as_root || !xattr.name().starts_with("trusted.");
}
// As with tar, set-id bits do not pass to another owner.
inline uint32_t RestoredMode(const Entry& entry, uint32_t uid) {
  return uid == 0 || uid == entry.uid() || S_ISDIR(entry.mode())
             ? entry.mode()
             : entry.mode() & ~(S_ISUID | S_ISGID);
}

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_DESTINATION_H_
