#ifndef KESTRELFS_LIBFS_TRANSPORT_WRITES_IN_FLIGHT_H_
#define KESTRELFS_LIBFS_TRANSPORT_WRITES_IN_FLIGHT_H_

#include <list>

#include "common/base/mutex.h"
#include "common/base/time.h"

namespace kestrelfs::libfs {

// A client's writes that have stored blobs which no file names yet. The Transport owns it.
// Thread-safe.
class WritesInFlight {
 public:
  explicit WritesInFlight(const Clock& clock) : clock_(clock) {}

  // One write, for as long as it lives.
  class Entry {
   public:
    explicit Entry(WritesInFlight& writes) : writes_(writes) {
      const MutexLock lock(writes_.mutex_);
      start_ = writes_.starts_.insert(writes_.starts_.end(), writes_.clock_.Now());
    }
    Entry(const Entry&) = delete;
    Entry& operator=(const Entry&) = delete;
    ~Entry() {
      const MutexLock lock(writes_.mutex_);
      writes_.starts_.erase(start_);
    }

   private:
    WritesInFlight& writes_;
    std::list<Instant>::iterator start_;
  };

  // 0 if there is none.
  Duration OldestAge() {
    const MutexLock lock(mutex_);
    return starts_.empty() ? Duration::zero() : clock_.Now() - starts_.front();
  }

 private:
  const Clock& clock_;
  Mutex mutex_;
  std::list<Instant> starts_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_WRITES_IN_FLIGHT_H_
