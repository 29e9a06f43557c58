#include "libfs/cache/cache_index.h"

#include <unistd.h>

#include <algorithm>
#include <bit>

namespace kestrelfs::libfs {

uint64_t CacheIndex::BucketOf(uint64_t tag) const {
  const uint64_t half = std::bit_floor(header_.buckets);
  const uint64_t bucket = tag & (2 * half - 1);
  return bucket < header_.buckets ? bucket : bucket - half;
}

std::optional<CachePlace> CacheIndex::Find(uint64_t tag) const {
  for (const Entry& entry : Load(BucketOf(tag))) {
    if (entry.tag == tag) return entry.place;
  }
  return std::nullopt;
}

void CacheIndex::Erase(uint64_t tag) const {
  const Bucket entries = Load(BucketOf(tag));
  for (size_t i = 0; i < entries.size(); ++i) {
    if (entries[i].tag == tag) WriteRecord(file_, OffsetOf(BucketOf(tag), i), Entry());
  }
}

void CacheIndex::Insert(uint64_t tag, CachePlace place,
                        absl::FunctionRef<bool(CachePlace)> live) const {
  const uint64_t bucket = BucketOf(tag);
  const Bucket entries = Load(bucket);
  auto first = [&](auto wanted) -> size_t {
    return std::ranges::find_if(entries, wanted) - entries.begin();
  };
  size_t slot = first([&](const Entry& entry) { return entry.tag == tag; });
  if (slot == entries.size())
    slot =
        first([&](const Entry& entry) { return entry.tag == 0 || BucketOf(entry.tag) != bucket; });
  if (slot == entries.size()) slot = first([&](const Entry& entry) { return !live(entry.place); });
  if (slot == entries.size()) slot = (tag >> 48) % entries.size();
  WriteRecord(file_, OffsetOf(bucket, slot), Entry{tag, place});
}

void CacheIndex::Fit() {
  // A bucket that has yet to split holds up to twice this, and then one in two million overflows.
  constexpr uint64_t kUnitsPerBucket = 6;
  const uint64_t most = header_.max_index_bytes() / sizeof(Bucket);
  if (header_.buckets > most && ftruncate(file_.fd(), static_cast<off_t>(OffsetOf(most))) == 0)
    header_.buckets = most;
  for (; header_.buckets < std::min(most, header_.units / kUnitsPerBucket); ++header_.buckets) {
    const Bucket split = Load(header_.buckets - std::bit_floor(header_.buckets));
    if (!WriteRecord(file_, OffsetOf(header_.buckets), split)) return;
  }
}

}  // namespace kestrelfs::libfs
