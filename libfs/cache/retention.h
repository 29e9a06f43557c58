// Decides when a full cache gives something up.
//
// An epoch reads each file once, in a new order. Evicting the oldest or the least used entry then
// drops most files just before they are wanted, while a cache that keeps what it first took hits as
// often as its size allows. So a segment goes only when a whole epoch has not touched it.
//
// No reader says how long its epoch is. A sample of the refused units, the ghosts, shows it: the
// longest gap between two misses of the same unit is about an epoch.
#ifndef KESTRELFS_LIBFS_CACHE_RETENTION_H_
#define KESTRELFS_LIBFS_CACHE_RETENTION_H_

#include <cstdint>

#include "libfs/cache/cache_format.h"

namespace kestrelfs::libfs {

// It is a view of a header, on the stack of the holder of the cache's lock.
class Retention {
 public:
  Retention(const LocalFile& index, CacheHeader& header)
      : index_(index), size_(header.size), state_(header.retention) {}

  // Readers have wanted this many more bytes, cached or not.
  void Advance(uint64_t bytes);
  void NoteRefused(uint64_t tag);
  // Lets go of all that is not touched from now on.
  void Release() { state_.horizon = ++state_.clock; }

  bool MayGiveUp(const SegmentRecord& segment, int64_t wall_ns) const;

 private:
  void NoteGap(size_t ghost, uint64_t gap);

  const LocalFile& index_;
  const uint64_t size_;
  RetentionState& state_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_CACHE_RETENTION_H_
