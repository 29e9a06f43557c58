#ifndef KESTRELFS_LIBFS_FILE_PUBLISHER_H_
#define KESTRELFS_LIBFS_FILE_PUBLISHER_H_

#include <atomic>
#include <deque>
#include <future>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "common/threads/periodic.h"
#include "libfs/file/open_files.h"

namespace kestrelfs::libfs {

// Commits the writes that have waited for kPublishDelay. Its Session owns it. It has no thread
// until the first write, and at most kMaxPublisherThreads more while commits are due. Thread-safe.
class Publisher {
 public:
  explicit Publisher(OpenFiles& files) : files_(files) {}
  // Interrupts the commits in progress.
  ~Publisher();

  // Call before each write. If no thread is to be had, the next call tries again.
  void Start();

 private:
  // The files of one MNode group, so that a group which is away holds up no others.
  struct Lane {
    std::deque<std::shared_ptr<OpenFile>> due;  // Each file once at most.
    size_t workers = 0;
  };

  void Tick();
  void Work(Lane& lane);

  OpenFiles& files_;
  std::atomic<bool> started_ = false;
  std::atomic<bool> stopping_ = false;
  std::mutex mutex_;  // Guards the next two.
  std::map<uint32_t, Lane> lanes_;
  std::optional<Periodic> ticker_;
  std::vector<std::future<void>> workers_;  // The ticker's.
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_PUBLISHER_H_
