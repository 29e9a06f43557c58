#ifndef KESTRELFS_FRONTENDS_ARCHIVE_RANGE_CACHE_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_RANGE_CACHE_H_

#include <list>

#include "common/threads/fork.h"
#include "frontends/archive/format.h"

namespace kestrelfs::archive {

// Reads pieces through a read-ahead window. A miss just behind a range that was fetched doubles the
// window, up to a whole pack, whether that is one file going on or the next small one. Thread-safe.
class RangeCache {
 public:
  explicit RangeCache(s3::ObjectStore& store) : store_(store) {}

  // Copies the checked piece's bytes from `offset` on.
  absl::Status Read(const Piece& piece, uint64_t offset, std::span<char> buffer);

 private:
  struct Range {
    uint64_t pack;
    uint64_t offset;
    uint64_t window;
    std::string bytes;
    mutable std::atomic<uint64_t> checked = UINT64_MAX;  // The offset of the last piece that was.
  };

  // Without a range that has the piece, it gives the window to fetch.
  std::shared_ptr<const Range> Find(const Piece& piece, uint64_t& window);
  void Insert(std::shared_ptr<const Range> range);
  void DropIfInherited();

  s3::ObjectStore& store_;
  ForkSafeMutex mutex_;
  uint32_t generation_ = ForkGeneration();
  std::list<std::shared_ptr<const Range>> ranges_;  // The most recently used first.
  size_t bytes_ = 0;
};

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_RANGE_CACHE_H_
