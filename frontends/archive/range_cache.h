#ifndef KESTRELFS_FRONTENDS_ARCHIVE_RANGE_CACHE_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_RANGE_CACHE_H_

#include <atomic>
#include <future>
#include <list>
#include <memory>

#include "absl/functional/function_ref.h"
#include "common/base/mutex.h"
#include "common/threads/fork.h"
#include "frontends/archive/format.h"

namespace kestrelfs::archive {

// Reads pieces through a read-ahead window. A miss just behind a range that was fetched doubles the
// window, up to a whole pack, whether that is one file going on or the next small one. Readers
// share a fetch that is under way. An Archive owns it. Thread-safe, and usable in a forked child.
class RangeCache {
 public:
  explicit RangeCache(s3::ObjectStore& store) : store_(store) {}

  // Copies the checked piece's stored bytes from `offset` on.
  absl::Status Read(
      const Piece& piece, uint64_t offset, std::span<char> buffer,
      absl::FunctionRef<void()> before_fetching = [] {});

 private:
  // Bytes of one pack. Readers share it, so it may outlast its place in the cache.
  struct Range {
    uint64_t pack;
    uint64_t offset;
    uint64_t window;
    std::string bytes;
    // The offset of the last piece whose checksum was verified.
    mutable std::atomic<uint64_t> checked = UINT64_MAX;
  };

  struct Fetch {
    uint64_t pack;
    uint64_t offset;
    uint64_t window;
    std::shared_future<void> ended;
  };

  // Without a range that has the piece, it gives the window to fetch.
  std::shared_ptr<const Range> Find(const Piece& piece, uint64_t& window)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Gives a range that has the piece: from the cache, from another reader's fetch, or from its own.
  absl::StatusOr<std::shared_ptr<const Range>> Obtain(const Piece& piece,
                                                      absl::FunctionRef<void()> before_fetching);
  absl::Status Check(const Range& range, const Piece& piece);
  void Insert(std::shared_ptr<const Range> range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void DropIfInherited() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  s3::ObjectStore& store_;
  ForkSafeMutex mutex_;
  uint32_t generation_ ABSL_GUARDED_BY(mutex_) = ForkGeneration();
  // The most recently used come first.
  std::list<std::shared_ptr<const Range>> ranges_ ABSL_GUARDED_BY(mutex_);
  std::list<Fetch> fetches_ ABSL_GUARDED_BY(mutex_);  // At most one for each reader.
  size_t bytes_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_RANGE_CACHE_H_
