// The three files of a node cache. Integers are in the machine's own byte order.
//
//   index:    a CacheHeader, the Ghosts, and the buckets of a CacheIndex
//   segments: a SegmentRecord for each segment
//   data:     the segments, which hold units as stored blocks
#ifndef KESTRELFS_LIBFS_CACHE_CACHE_FORMAT_H_
#define KESTRELFS_LIBFS_CACHE_CACHE_FORMAT_H_

#include <array>
#include <cstdint>
#include <span>

#include "common/base/blob_format.h"
#include "common/base/local_file.h"

namespace kestrelfs::libfs {

// A blob is cached in units of this size, the last of which may be shorter.
inline constexpr size_t kUnitBytes = 4 * kBlockBytes;
// Space is handed out, and given up, in segments.
inline constexpr size_t kSegmentBytes = 32 * StoredSize(kUnitBytes);

// Where a unit's stored blocks are.
struct CachePlace {
  uint32_t segment = 0;
  uint32_t offset : 24 = 0;
  uint32_t generation : 8 = 0;

  uint64_t position() const { return uint64_t{segment} * kSegmentBytes + offset; }
};

// What Retention keeps. Its times are by `clock`, which counts the bytes that readers have wanted.
struct RetentionState {
  uint64_t clock = 1;
  uint64_t horizon = 0;  // Segments that were last touched before this may be given up.
  uint64_t next_horizon = 0;
  uint64_t due = 0;  // When that takes effect, or 0.
  uint64_t longest_gap = 0;
  uint64_t witnesses = 0;  // A bit for each class of ghosts that has shown a gap.
};

struct CacheHeader {
  static constexpr std::array<char, 8> kMagic = {'K', 'F', 'S', 'C', 'A', 'C', 'H', 'E'};
  static constexpr uint32_t kVersion = 1;

  std::array<char, 8> magic = kMagic;
  uint32_t version = kVersion;
  uint32_t crc = 0;   // Of the whole header, with 0 here.
  uint64_t salt = 0;  // Of the keys. It is new whenever the cache is.
  uint64_t size = 0;  // The bound on all three files.
  uint64_t buckets = 1;
  uint64_t units = 0;
  uint32_t segments = 0;
  uint32_t hand = 0;  // Where the search for a segment to give up goes on.
  uint32_t open_segment = 0;
  uint32_t open_bytes = kSegmentBytes;  // What is taken of it.
  RetentionState retention;

  uint64_t max_index_bytes() const { return size / 128; }
  uint64_t max_data_bytes() const { return size - max_index_bytes() - size / 65536 - 64 * kKiB; }
};

// A unit that was refused for lack of room.
struct Ghost {
  uint64_t tag = 0;
  uint64_t missed = 0;  // By the retention's clock.
};

inline constexpr uint64_t kGhostsOffset = 4 * kKiB;
inline constexpr size_t kGhosts = 1024;
inline constexpr uint64_t kBucketsOffset = kGhostsOffset + kGhosts * sizeof(Ghost);

struct SegmentRecord {
  // Readers write this part without the lock.
  struct Touch {
    uint64_t clock = 0;
    int64_t wall_ns = 0;
  } touched;
  uint32_t units = 0;
  uint32_t generation = 0;
};

// What cannot be read keeps its default.
template <typename Record>
Record ReadRecord(const LocalFile& file, uint64_t offset) {
  Record record{};
  file.ReadAt({reinterpret_cast<char*>(&record), sizeof record}, offset).IgnoreError();
  return record;
}

template <typename Record>
bool WriteRecord(const LocalFile& file, uint64_t offset, const Record& record) {
  return file.WriteAt({reinterpret_cast<const char*>(&record), sizeof record}, offset).ok();
}

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_CACHE_CACHE_FORMAT_H_
