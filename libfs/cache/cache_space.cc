#include "libfs/cache/cache_space.h"

#include <sys/statvfs.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "common/base/time.h"

namespace kestrelfs::libfs {

size_t CacheSpace::CapacityOf(uint32_t segment) const {
  const uint64_t limit = header_.max_data_bytes();
  return std::min(kSegmentBytes, limit - std::min(limit, uint64_t{segment} * kSegmentBytes));
}

// It leaves the disk's other users a twentieth of it, or a GiB.
bool CacheSpace::DiskHasRoom() const {
  struct statvfs disk {};
  if (fstatvfs(data_.fd(), &disk) != 0) return false;
  const uint64_t spared = std::min<uint64_t>(kGiB, disk.f_blocks * disk.f_frsize / 20);
  return disk.f_bavail * disk.f_frsize > spared + promised_bytes_ + CapacityOf(header_.segments);
}

std::optional<uint32_t> CacheSpace::FindIdleSegment() {
  using Stretch = std::array<SegmentRecord, 256>;
  const int64_t now = WallNanos();
  for (int turn = 0; turn < 2; ++turn) {  // The first stretch may end with the file.
    if (header_.hand >= header_.segments) header_.hand = 0;
    for (const SegmentRecord& record : ReadRecord<Stretch>(segments_, OffsetOf(header_.hand))) {
      if (header_.hand == header_.segments) break;
      const uint32_t segment = header_.hand++;
      if (retention_.MayGiveUp(record, now) && CapacityOf(segment) >= StoredSize(kUnitBytes))
        return segment;
    }
  }
  return std::nullopt;
}

bool CacheSpace::OpenSegment() {
  SaveOpenSegment();
  if (CapacityOf(header_.segments) >= StoredSize(kUnitBytes) && DiskHasRoom()) {
    header_.open_segment = header_.segments++;
    promised_bytes_ += kSegmentBytes;
    open_.emplace();
  } else if (const std::optional<uint32_t> idle = FindIdleSegment()) {
    const SegmentRecord old = Load(*idle);
    header_.open_segment = *idle;
    header_.units -= std::min<uint64_t>(header_.units, old.units);
    open_ = {.generation = old.generation + 1};
  } else {
    return false;
  }
  header_.open_bytes = 0;
  return true;
}

void CacheSpace::SaveOpenSegment() {
  if (!open_) return;
  open_->touched = {header_.retention.clock, WallNanos()};
  WriteRecord(segments_, OffsetOf(header_.open_segment), *open_);
  open_.reset();
}

std::optional<CachePlace> CacheSpace::Allocate(size_t bytes) {
  if (header_.open_bytes + bytes > CapacityOf(header_.open_segment)) {
    exhausted_ = exhausted_ || !OpenSegment();
    if (exhausted_) return std::nullopt;
  }
  if (!open_) open_ = Load(header_.open_segment);
  ++open_->units;
  ++header_.units;
  const CachePlace place{header_.open_segment, header_.open_bytes, open_->generation};
  header_.open_bytes += bytes;
  return place;
}

bool CacheSpace::IsLive(CachePlace place) const {
  return place.segment < header_.segments &&
         static_cast<uint8_t>(Load(place.segment).generation) == place.generation;
}

void CacheSpace::Fit() {
  const uint64_t limit = header_.max_data_bytes();
  if (uint64_t{header_.segments} * kSegmentBytes <= limit) return;
  const auto kept = static_cast<uint32_t>((limit + kSegmentBytes - 1) / kSegmentBytes);
  if (ftruncate(data_.fd(), static_cast<off_t>(limit)) != 0 ||
      ftruncate(segments_.fd(), static_cast<off_t>(OffsetOf(kept))) != 0 ||
      kept == header_.segments)
    return;
  header_.units = header_.units / header_.segments * kept;
  header_.segments = kept;
  header_.open_segment = 0;
  header_.open_bytes = kSegmentBytes;
}

}  // namespace kestrelfs::libfs
