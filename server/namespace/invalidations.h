#ifndef KESTRELFS_SERVER_NAMESPACE_INVALIDATIONS_H_
#define KESTRELFS_SERVER_NAMESPACE_INVALIDATIONS_H_

#include <xxhash.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <span>

#include "common/base/path.h"

namespace kestrelfs::server {

// When directories were last invalidated, by the hashes of their keys. A prefix cache asks it
// whether an entry still holds, so an invalidation need not find the prefixes that it ends. Its
// NamespaceReplica owns and guards it.
class Invalidations {
 public:
  static uint16_t BucketOf(KeyView key) {
    return XXH3_64bits_withSeed(key.name.data(), key.name.size(), key.parent) % kBuckets;
  }

  uint64_t count() const { return count_; }
  void Add(KeyView key) { last_[BucketOf(key)] = ++count_; }
  void AddAll() { last_.fill(++count_); }

  // Since count() was `since`.
  bool MayHaveHit(std::span<const uint16_t> buckets, uint64_t since) const {
    return std::ranges::any_of(buckets, [&](uint16_t bucket) { return last_[bucket] > since; });
  }

 private:
  static constexpr size_t kBuckets = 8192;

  uint64_t count_ = 0;
  std::array<uint64_t, kBuckets> last_{};
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_INVALIDATIONS_H_
