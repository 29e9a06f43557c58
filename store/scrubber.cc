#include "store/scrubber.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <memory>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::store {

namespace {

constexpr size_t kDiskBlockBytes = 4 * kKiB;

bool IsIntact(const LocalFile& file, const PlacedBlob& blob) {
  const size_t margin = blob.offset % kDiskBlockBytes;
  const size_t end = margin + RecordBytes(blob.size);
  const size_t size = (end + kDiskBlockBytes - 1) / kDiskBlockBytes * kDiskBlockBytes;
  const std::unique_ptr<char, void (*)(void*)> buffer(
      static_cast<char*>(std::aligned_alloc(kDiskBlockBytes, size)), std::free);
  const ssize_t count =
      pread(file.fd(), buffer.get(), size, static_cast<off_t>(blob.offset - margin));
  return std::cmp_greater_equal(count, end) &&
         VerifyStoredBlocks(blob.id, 0,
                            {buffer.get() + margin + kRecordHeaderBytes, StoredSize(blob.size)});
}

}  // namespace

Scrubber::Scrubber(Scheduler& scheduler, Segments& segments, BlobIndex& index,
                   DamagedBlobs& damaged, size_t bytes_per_second)
    : scheduler_(scheduler),
      segments_(segments),
      index_(index),
      damaged_(damaged),
      bytes_per_second_(bytes_per_second),
      thread_(scheduler, std::chrono::seconds(1), [this](const StopSignal& stop) {
        const Instant start = scheduler_.Now();
        if (start < next_pass_) return;
        failures_.Note("cannot scrub", RunPass(stop));
        const Instant end = scheduler_.Now();
        next_pass_ = end + std::clamp<Duration>(10 * (end - start), std::chrono::seconds(10),
                                                std::chrono::hours(24));
      }) {}

absl::Status Scrubber::RunPass(const StopSignal& stop) {
  KFS_ASSIGN_OR_RETURN(const auto live, index_.LiveBytes());
  if (live.empty()) return absl::OkStatus();
  // From anywhere, so that frequent restarts leave no segment out.
  auto next = std::next(live.begin(), static_cast<ptrdiff_t>(scheduler_.RandomId() % live.size()));
  absl::Status status;
  for (size_t done = 0; done < live.size() && !stop.stopped(); ++done) {
    status.Update(ScrubSegment(next->first, stop));
    if (++next == live.end()) next = live.begin();
  }
  return status;
}

absl::Status Scrubber::ScrubSegment(uint64_t segment, const StopSignal& stop) {
  if (!segments_.Has(segment)) return absl::OkStatus();  // Disks counts its blobs.
  const absl::StatusOr<LocalFile> file = LocalFile::Open(segments_.PathOf(segment), O_RDONLY);
  if (ErrorNumber(file.status()) != ENOENT) KFS_RETURN_IF_ERROR(file.status());
  if (file.ok()) fcntl(file->fd(), F_SETFL, O_DIRECT);  // Where that is refused, it works without.
  for (uint64_t offset = 0; !stop.stopped();) {
    KFS_ASSIGN_OR_RETURN(const auto blobs,
                         index_.FirstBlobsOf(segment, bytes_per_second_ / 16, offset));
    if (blobs.empty() || !segments_.Has(segment)) break;
    size_t bytes = 0;
    for (const PlacedBlob& blob : blobs) {
      if (!file.ok() || !IsIntact(*file, blob)) MarkDamaged(blob);
      bytes += std::max(RecordBytes(blob.size), kBlockBytes);  // A small read costs no less.
    }
    offset = blobs.back().offset + 1;
    scheduler_.SleepUntil(scheduler_.Now() +
                          std::chrono::microseconds(bytes * std::micro::den / bytes_per_second_));
  }
  return absl::OkStatus();
}

void Scrubber::MarkDamaged(const PlacedBlob& blob) {
  if (!damaged_.Add(blob.id)) return;
  // Asked afterwards, so that a deletion cannot slip in between.
  const absl::StatusOr<PlacedBlob> now = index_.Find({&blob.id, 1}).front();
  if (!now.ok() || now->segment != blob.segment || now->offset != blob.offset ||
      !segments_.Has(blob.segment))
    return damaged_.Remove({&blob.id, 1});
  Log(Cat("a blob is damaged, at ", blob.offset, " in ", Quote(segments_.PathOf(blob.segment))));
}

}  // namespace kestrelfs::store
