#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_READ_AHEAD_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_READ_AHEAD_H_

#include <atomic>
#include <deque>
#include <future>
#include <memory>
#include <optional>
#include <string>

#include "common/threads/worker_pool.h"
#include "frontends/archive/writable/calls.h"

namespace kestrelfs::archive::live {

// Fetches ahead of a reader who goes through a large file in order, on other threads. The window
// doubles with what has been read. The arguments must outlive the pool's jobs. Not thread-safe.
class ReadAhead {
 public:
  // Pieces that lie end to end in one pack, fetched and checked.
  struct Run {
    uint64_t pack = 0;
    uint64_t offset = 0;
    uint64_t length = 0;
    uint64_t file_end = 0;
    std::shared_future<absl::StatusOr<std::string>> bytes;
    std::shared_ptr<void> charge;  // Gives its length back to the budget.
  };

  // `fetched_bytes` counts what all files hold, within kArchiveCacheBytes.
  ReadAhead(s3::ObjectStore& store, WorkerPool& pool, std::atomic<size_t>& fetched_bytes)
      : store_(store), pool_(pool), fetched_bytes_(fetched_bytes) {}

  // For each read, before Find.
  void Note(const Entry& file, uint64_t offset, uint64_t length);
  std::optional<Run> Find(const Piece& piece) const;
  void Clear() { runs_.clear(); }

 private:
  // Starts on the pieces from the given place on. Returns false if there is no room.
  bool Fetch(const Entry& file, int first, uint64_t most_bytes);

  s3::ObjectStore& store_;
  WorkerPool& pool_;
  std::atomic<size_t>& fetched_bytes_;
  std::deque<Run> runs_;
  uint64_t next_ = 0;    // Where the last read ended.
  uint64_t streak_ = 0;  // The bytes read in order before it.
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_READ_AHEAD_H_
