#include "store/compactor.h"

#include <algorithm>
#include <future>
#include <utility>

#include "common/base/limits.h"
#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::store {

namespace {

constexpr size_t kCopyBytes = 16 * kMiB;
constexpr std::chrono::milliseconds kPauseBetweenDisks{250};  // So 64 MiB a second at most.

}  // namespace

Compactor::Compactor(Scheduler& scheduler, Segments& segments, BlobIndex& index, FaultHook faults)
    : scheduler_(scheduler),
      segments_(segments),
      index_(index),
      faults_(std::move(faults)),
      thread_(scheduler, std::chrono::seconds(1),
              [this](const StopSignal& stop) { failures_.Note("cannot compact", RunPass(stop)); }) {
}

absl::Status Compactor::RunPass(const StopSignal& stop) {
  // Listed first: what was closed to writers by now has all its blobs in the index.
  const std::vector<Segments::Info> listed = segments_.List();
  KFS_ASSIGN_OR_RETURN(auto live_bytes, index_.LiveBytes());
  absl::Status status;
  for (const Segments::Info& segment : listed) {
    const uint64_t live = live_bytes[segment.number];
    if (live > 0 && live == segment.bytes) continue;
    // While its blobs are still being deleted, copying them would be wasted.
    const auto previous = previous_live_.find(segment.number);
    const bool settled = previous != previous_live_.end() && previous->second == live;
    if (stop.stopped()) continue;
    if (live > 0 && segments_.Room().for_data() < live + kCopyBytes) {
      if (!settled && !segment.open_for_writes && live > segment.bytes / 4) continue;
      if (segment.open_for_writes) {
        segments_.Seal(segment.number);
      } else if (std::exchange(punched_at_[segment.number], live) != live) {
        status.Update(Punch(segment, stop));
      }
      continue;
    }
    if (live > segment.bytes / 4 * 3) continue;
    if (segment.open_for_writes) {
      if (settled) segments_.Seal(segment.number);
    } else if (settled || live <= segment.bytes / 4) {
      status.Update(Compact(segment.number, stop));
    }
  }
  previous_live_ = std::move(live_bytes);
  status.Update(EvenOutDisks(stop));
  status.Update(index_.FoldSpentIds(fold_cursor_));
  return status;
}

absl::Status Compactor::EvenOutDisks(const StopSignal& stop) {
  std::vector<Segments::DiskInfo> disks = segments_.Disks();
  std::erase_if(disks, [](const Segments::DiskInfo& disk) { return !disk.takes_blobs; });
  if (disks.size() < 2) return absl::OkStatus();
  auto size_of = [](const Segments::DiskInfo& disk) {
    return static_cast<double>(disk.used_bytes) + static_cast<double>(disk.room.for_data()) + 1;
  };
  auto fill_of = [&](const Segments::DiskInfo& disk) {
    return static_cast<double>(disk.used_bytes) / size_of(disk);
  };
  const Segments::DiskInfo emptiest = std::ranges::min(disks, {}, fill_of);
  const Segments::DiskInfo fullest = std::ranges::max(disks, {}, fill_of);
  const double gap = fill_of(fullest) - fill_of(emptiest);
  if (gap < fill_of(fullest) / 5) return absl::OkStatus();
  // One that would turn the two round would come back.
  const double most = gap * std::min(size_of(fullest), size_of(emptiest)) / 2;
  for (const Segments::Info& segment : segments_.List()) {
    if (DiskOf(segment.number) == fullest.number && !segment.open_for_writes &&
        static_cast<double>(segment.bytes) <= most)
      return Compact(segment.number, stop, /*to_another_disk=*/true);
  }
  return absl::OkStatus();
}

absl::Status Compactor::Compact(uint64_t segment, const StopSignal& stop, bool to_another_disk) {
  while (!stop.stopped()) {
    KFS_ASSIGN_OR_RETURN(std::vector<PlacedBlob> blobs, index_.FirstBlobsOf(segment, kCopyBytes));
    if (blobs.empty()) punched_at_.erase(segment);
    if (blobs.empty()) return segments_.Remove(segment);
    KFS_RETURN_IF_ERROR(Copy(segment, std::move(blobs), to_another_disk));
    faults_.Reach("store.compaction_indexed");
    if (to_another_disk) scheduler_.SleepUntil(scheduler_.Now() + kPauseBetweenDisks);
  }
  return absl::OkStatus();
}

absl::Status Compactor::Punch(const Segments::Info& segment, const StopSignal& stop) {
  for (uint64_t end = 0; !stop.stopped();) {
    KFS_ASSIGN_OR_RETURN(const std::vector<PlacedBlob> blobs,
                         index_.FirstBlobsOf(segment.number, SIZE_MAX, end));
    std::vector<std::pair<uint64_t, uint64_t>> gaps;
    gaps.reserve(blobs.size());
    for (const PlacedBlob& blob : blobs)
      gaps.emplace_back(std::exchange(end, blob.offset + RecordBytes(blob.size)), blob.offset);
    if (blobs.empty()) gaps.emplace_back(end, segment.bytes);
    KFS_RETURN_IF_ERROR(segments_.Punch(segment.number, gaps));
    if (blobs.empty()) break;
  }
  return absl::OkStatus();
}

absl::Status Compactor::Copy(uint64_t segment, std::vector<PlacedBlob> blobs,
                             bool to_another_disk) {
  KFS_ASSIGN_OR_RETURN(const auto source, segments_.OpenForReading(segment));
  std::string records;
  for (PlacedBlob& blob : blobs) {
    const size_t start = records.size();
    records.resize(start + RecordBytes(blob.size));
    // Past the end of a torn segment the copy is zeros, which fail their checksums as well.
    KFS_RETURN_IF_ERROR(source->ReadAt(std::span(records).subspan(start), blob.offset).status());
    blob.offset = start;
  }
  KFS_ASSIGN_OR_RETURN(
      const Segments::Reservation space,
      segments_.Reserve(records.size(),
                        to_another_disk ? std::optional(DiskOf(segment)) : std::nullopt));
  KFS_RETURN_IF_ERROR(space.segment->WriteAt(records, space.offset));
  for (PlacedBlob& blob : blobs) {
    blob.segment = space.segment->number();
    blob.offset += space.offset;
  }
  faults_.Reach("store.compaction_copied");
  const auto outcome = std::make_shared<std::promise<absl::Status>>();
  index_.Apply({.written = space.segment,
                .moved = std::move(blobs),
                .moved_from = segment,
                .done = [outcome](absl::Status status) { outcome->set_value(std::move(status)); }});
  return outcome->get_future().get();
}

}  // namespace kestrelfs::store
