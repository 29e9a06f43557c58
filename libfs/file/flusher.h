#ifndef KESTRELFS_LIBFS_FILE_FLUSHER_H_
#define KESTRELFS_LIBFS_FILE_FLUSHER_H_

#include <atomic>
#include <deque>
#include <future>
#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "common/base/mutex.h"
#include "common/threads/periodic.h"
#include "libfs/file/open_files.h"

namespace kestrelfs::libfs {

// Commits the writes that have waited for kFlushDelay. Its Session owns it. It has no thread
// until the first write, and at most kMaxFlusherThreads more while commits are due. Thread-safe.
class Flusher {
 public:
  explicit Flusher(OpenFiles& files) : files_(files) {}
  // Interrupts the commits in progress.
  ~Flusher();

  // Call before each write. If no thread is to be had, the next call tries again.
  void Start();

 private:
  // The files of one MNode group, so that a group which is away holds up no others. The flusher's
  // mutex guards it.
  struct GroupQueue {
    std::deque<std::shared_ptr<OpenFile>> due;  // Each file once at most.
    size_t workers = 0;
  };

  void Tick();
  void Work(GroupQueue& queue);

  OpenFiles& files_;
  std::atomic<bool> started_ = false;
  std::atomic<bool> stopping_ = false;
  Mutex mutex_;
  std::map<uint32_t, GroupQueue> queues_ ABSL_GUARDED_BY(mutex_);
  std::optional<Periodic> ticker_ ABSL_GUARDED_BY(mutex_);
  std::vector<std::future<void>> workers_;  // Used only by the ticker's thread.
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_FLUSHER_H_
