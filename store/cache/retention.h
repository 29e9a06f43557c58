// Decides which segment a full cache gives up.
//
// An epoch reads each file once, in a new order. Evicting the oldest data then drops most files
// just before they are wanted. But such an epoch soon hits every segment that an earlier one has
// filled, so those that have lately been hit stay, and what the misses bring in goes first.
#ifndef KESTRELFS_STORE_CACHE_RETENTION_H_
#define KESTRELFS_STORE_CACHE_RETENTION_H_

#include <cstdint>
#include <span>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "common/base/mutex.h"
#include "common/base/time.h"

namespace kestrelfs::store {

// A BlobCache owns it. Thread-safe.
class Retention {
 public:
  Retention(const Clock& clock, uint64_t limit_bytes) : clock_(clock), limit_bytes_(limit_bytes) {}

  // A frame has wanted `bytes`, and has found some in the segments `hit`. One that starts a spell
  // of `warming` ends the claims of all earlier hits.
  void NoteFrame(uint64_t bytes, std::span<const uint64_t> hit, bool warming);

  // Takes segments from the oldest on, and gives them in the order in which they should go.
  std::vector<uint64_t> Rank(std::span<const uint64_t> segments);

 private:
  struct Hit {
    uint64_t wanted_bytes = 0;
    Instant time;
  };

  const Clock& clock_;
  const uint64_t limit_bytes_;
  Mutex mutex_;
  uint64_t wanted_bytes_ ABSL_GUARDED_BY(mutex_) = 0;
  Instant warming_until_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<uint64_t, Hit> last_hits_ ABSL_GUARDED_BY(mutex_);  // By segment.
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_CACHE_RETENTION_H_
