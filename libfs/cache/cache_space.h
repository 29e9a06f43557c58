#ifndef KESTRELFS_LIBFS_CACHE_CACHE_SPACE_H_
#define KESTRELFS_LIBFS_CACHE_CACHE_SPACE_H_

#include <cstdint>
#include <optional>

#include "libfs/cache/cache_format.h"
#include "libfs/cache/retention.h"

namespace kestrelfs::libfs {

// Hands out a cache's segments: new ones while its size and the disk allow, and then those that the
// retention gives up. It is a view of a header, on the stack of the holder of the cache's lock.
class CacheSpace {
 public:
  CacheSpace(const LocalFile& segments, const LocalFile& data, CacheHeader& header,
             const Retention& retention)
      : segments_(segments), data_(data), header_(header), retention_(retention) {}
  CacheSpace(const CacheSpace&) = delete;
  CacheSpace& operator=(const CacheSpace&) = delete;
  ~CacheSpace() { SaveOpenSegment(); }

  std::optional<CachePlace> Allocate(size_t bytes);
  bool IsLive(CachePlace place) const;

  // Drops what lies past the header's size.
  void Fit();

  static uint64_t OffsetOf(uint32_t segment) { return uint64_t{segment} * sizeof(SegmentRecord); }

 private:
  SegmentRecord Load(uint32_t segment) const {
    return ReadRecord<SegmentRecord>(segments_, OffsetOf(segment));
  }
  size_t CapacityOf(uint32_t segment) const;
  bool DiskHasRoom() const;
  std::optional<uint32_t> FindIdleSegment();
  bool OpenSegment();
  void SaveOpenSegment();

  const LocalFile& segments_;
  const LocalFile& data_;
  CacheHeader& header_;
  const Retention& retention_;
  std::optional<SegmentRecord> open_;  // Once it has changed.
  uint64_t promised_bytes_ = 0;        // Of new segments, which the disk does not show yet.
  bool exhausted_ = false;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_CACHE_CACHE_SPACE_H_
