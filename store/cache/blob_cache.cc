#include "store/cache/blob_cache.h"

#include <future>
#include <map>
#include <utility>

#include "common/base/status.h"

namespace kestrelfs::store {

BlobCache::BlobCache(Scheduler& scheduler, Segments& segments, BlobIndex& index, size_t limit_bytes,
                     size_t spare_bytes)
    : segments_(segments),
      index_(index),
      limit_bytes_(limit_bytes),
      spare_bytes_(spare_bytes),
      retention_(scheduler, limit_bytes),
      trimmer_(scheduler, std::chrono::seconds(1),
               [this](const StopSignal&) { Trim().IgnoreError(); }) {}

absl::Status BlobCache::Commit(BlobIndex::Change change) {
  const auto outcome = std::make_shared<std::promise<absl::Status>>();
  change.done = [outcome](absl::Status status) { outcome->set_value(std::move(status)); };
  index_.Apply(std::move(change));
  return outcome->get_future().get();
}

absl::StatusOr<std::vector<CachedBlob>> BlobCache::Write(std::span<const StoredBlob> blobs,
                                                         BlobIndex::Change& change) {
  std::vector<CachedBlob> cached;
  size_t bytes = 0;
  for (const StoredBlob& blob : blobs) bytes += RecordBytes(blob.size);
  if (bytes == 0) return cached;
  KFS_ASSIGN_OR_RETURN(Segments::Reservation space, segments_.Reserve(bytes));
  KFS_ASSIGN_OR_RETURN(const auto file, segments_.OpenForReading(space.segment->number()));
  untrimmed_bytes_ += bytes;
  change.written = space.segment;
  for (const StoredBlob& blob : blobs) {
    KFS_RETURN_IF_ERROR(
        space.segment->WriteAt(RecordHeader(blob.id, blob.size) + blob.bytes, space.offset));
    change.added.push_back({blob.id, space.segment->number(), space.offset, blob.size});
    change.damaged.insert(blob.id);
    cached.push_back({change.added.back(), file});
    space.offset += RecordBytes(blob.size);
  }
  return cached;
}

absl::Status BlobCache::Evict(uint64_t segment) {
  for (;;) {
    KFS_ASSIGN_OR_RETURN(const std::vector<PlacedBlob> blobs,
                         index_.FirstBlobsOf(segment, SIZE_MAX));
    if (blobs.empty()) return segments_.Remove(segment);
    BlobIndex::Change change;
    for (const PlacedBlob& blob : blobs) change.removed.push_back(blob.id);
    KFS_RETURN_IF_ERROR(Commit(std::move(change)));
  }
}

absl::Status BlobCache::TrimIfDue() {
  return untrimmed_bytes_ < SegmentBytesFor(limit_bytes_) ? absl::OkStatus() : Trim();
}

absl::Status BlobCache::Trim() {
  const MutexLock lock(trim_mutex_);
  untrimmed_bytes_ = 0;
  const std::vector<Segments::Info> listed = segments_.List();
  uint64_t used = 0;
  uint64_t open_bytes = 0;
  std::map<uint64_t, uint64_t> sizes;
  std::vector<uint64_t> closed;
  for (const Segments::Info& segment : listed) {
    used += sizes[segment.number] = segment.bytes;
    if (segment.open_for_writes) {
      open_bytes += segment.bytes;
    } else {
      closed.push_back(segment.number);
    }
  }
  // A burst of misses must not push out what is in use. Its own segments go once they are closed.
  const uint64_t excused =
      open_bytes - std::min<uint64_t>(open_bytes, SegmentBytesFor(limit_bytes_));
  auto fits = [&](uint64_t bytes) {
    return bytes <= limit_bytes_ && segments_.Room().for_data() >= spare_bytes_;
  };
  for (const uint64_t segment : retention_.Rank(closed)) {
    if (fits(used - excused)) break;
    KFS_RETURN_IF_ERROR(Evict(segment));
    used -= sizes[segment];
  }
  for (const Segments::Info& segment : listed) {
    if (segment.open_for_writes && !fits(used)) segments_.Seal(segment.number);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::store
