#ifndef KESTRELFS_LIBFS_CACHE_CACHE_INDEX_H_
#define KESTRELFS_LIBFS_CACHE_CACHE_INDEX_H_

#include <array>
#include <cstdint>
#include <optional>

#include "absl/functional/function_ref.h"
#include "libfs/cache/cache_format.h"

namespace kestrelfs::libfs {

// A table from a unit's tag to its place, which grows a bucket at a time, by linear hashing. Its
// answers are only hints, since a place may have been reused. It is a view of the file by one
// header, on its caller's stack. Insert and Grow need the cache's lock.
class CacheIndex {
 public:
  CacheIndex(const LocalFile& file, CacheHeader& header) : file_(file), header_(header) {}

  std::optional<CachePlace> Find(uint64_t tag) const;
  void Erase(uint64_t tag) const;
  // A full bucket drops an entry, if possible one that is no longer `live`.
  void Insert(uint64_t tag, CachePlace place, absl::FunctionRef<bool(CachePlace)> live) const;

  // Brings the number of buckets in line with the header's units and size.
  void Fit();

 private:
  struct Entry {
    uint64_t tag = 0;
    CachePlace place;
  };
  // An entry whose tag now belongs in another bucket counts as free.
  using Bucket = std::array<Entry, 32>;

  uint64_t BucketOf(uint64_t tag) const;
  static uint64_t OffsetOf(uint64_t bucket, size_t entry = 0) {
    return kBucketsOffset + bucket * sizeof(Bucket) + entry * sizeof(Entry);
  }
  Bucket Load(uint64_t bucket) const { return ReadRecord<Bucket>(file_, OffsetOf(bucket)); }

  const LocalFile& file_;
  CacheHeader& header_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_CACHE_CACHE_INDEX_H_
