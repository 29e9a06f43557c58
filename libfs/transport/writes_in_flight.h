#ifndef KESTRELFS_LIBFS_TRANSPORT_WRITES_IN_FLIGHT_H_
#define KESTRELFS_LIBFS_TRANSPORT_WRITES_IN_FLIGHT_H_

#include <list>
#include <mutex>

#include "common/base/time.h"

namespace kestrelfs::libfs {

// A client's writes that have stored blobs which no file names yet. Thread-safe.
class WritesInFlight {
 public:
  class Entry {
   public:
    explicit Entry(WritesInFlight& writes) : writes_(writes) {
      const std::lock_guard lock(writes_.mutex_);
      start_ = writes_.starts_.insert(writes_.starts_.end(), Now());
    }
    Entry(const Entry&) = delete;
    Entry& operator=(const Entry&) = delete;
    ~Entry() {
      const std::lock_guard lock(writes_.mutex_);
      writes_.starts_.erase(start_);
    }

   private:
    WritesInFlight& writes_;
    std::list<Instant>::iterator start_;
  };

  // 0 if there is none.
  Duration OldestAge() {
    const std::lock_guard lock(mutex_);
    return starts_.empty() ? Duration::zero() : Now() - starts_.front();
  }

 private:
  std::mutex mutex_;
  std::list<Instant> starts_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_WRITES_IN_FLIGHT_H_
