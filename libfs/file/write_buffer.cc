#include "libfs/file/write_buffer.h"

#include <algorithm>
#include <array>
#include <bit>

#include "common/base/checksum.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "libfs/file/content_io.h"

namespace kestrelfs::libfs {

absl::Status WriteBuffer::Add(uint64_t offset, bool append, std::string_view data) {
  if (!MakeRoom(data.size())) KFS_RETURN_IF_ERROR(Spill(/*wait=*/false));
  if (!MakeRoom(data.size())) KFS_RETURN_IF_ERROR(Spill(/*wait=*/true));
  const Run run{offset, append, data.size()};
  std::vector<Run>& runs = filling_.runs;
  if (!MakeRoom(data.size())) {
    if (!in_flight_) in_flight_.emplace(transport_.writes());
    KFS_ASSIGN_OR_RETURN(const v1::Content blobs, Upload(data));
    Record(blobs, {&run, 1});
  } else {
    filling_.bytes += data;
    if (!runs.empty() && runs.back().append == append &&
        runs.back().offset + runs.back().length == offset) {
      runs.back().length += data.size();
    } else {
      runs.push_back(run);
    }
  }
  end_ = std::max(end_, offset + data.size());
  return absl::OkStatus();
}

bool WriteBuffer::MakeRoom(size_t bytes) {
  const size_t needed = filling_.bytes.size() + bytes;
  if (needed <= filling_.room) return true;
  const size_t room = std::bit_ceil(needed);
  if (needed > kMaxWriteBackBytes || !charge_.Resize(sending_.room + room)) return false;
  filling_.room = room;
  filling_.bytes.reserve(room);
  return true;
}

absl::Status WriteBuffer::FinishSending() {
  if (sending_.runs.empty()) return absl::OkStatus();
  const absl::StatusOr<v1::Content> blobs = upload_ ? upload_->Get() : Upload(sending_.bytes);
  upload_.reset();
  KFS_RETURN_IF_ERROR(blobs.status());
  Record(*blobs, sending_.runs);
  sending_.runs.clear();
  sending_.bytes.clear();
  return absl::OkStatus();
}

absl::Status WriteBuffer::Spill(bool wait) {
  KFS_RETURN_IF_ERROR(FinishSending());
  std::swap(sending_, filling_);
  if (!in_flight_ && !sending_.runs.empty()) in_flight_.emplace(transport_.writes());
  if (wait) return FinishSending();
  if (sending_.runs.empty()) return absl::OkStatus();
  upload_.emplace([this] { return Upload(sending_.bytes); });
  return absl::OkStatus();
}

absl::StatusOr<v1::Content> WriteBuffer::Upload(std::string_view data) const {
  v1::Content blobs;
  KFS_RETURN_IF_ERROR(StoreBlobs(transport_, data, 0, blobs));
  return blobs;
}

void WriteBuffer::Record(const v1::Content& blobs, std::span<const Run> runs) {
  size_t at = 0;
  for (const Run& run : runs) {
    for (size_t done = 0; done < run.length;) {
      const size_t length = std::min(run.length - done, kMaxBlobBytes - at % kMaxBlobBytes);
      v1::CommitOp::Write& write = *stored_.add_writes();
      write.set_offset(run.offset + done);
      write.set_append(run.append);
      *write.mutable_blob() = blobs.extents(static_cast<int>(at / kMaxBlobBytes)).blob();
      write.set_blob_offset(at % kMaxBlobBytes);
      write.set_length(length);
      done += length;
      at += length;
    }
  }
}

absl::Status WriteBuffer::Describe(bool allow_head, v1::CommitOp& commit) {
  auto fits_head = [](const Run& run) { return run.offset + run.length <= kMaxHeadBytes; };
  const bool in_head =
      allow_head && std::all_of(filling_.runs.begin(), filling_.runs.end(), fits_head);
  KFS_RETURN_IF_ERROR(in_head ? FinishSending() : Spill(/*wait=*/true));
  commit = stored_;
  size_t at = 0;
  for (const Run& run : filling_.runs) {
    v1::CommitOp::Write& write = *commit.add_writes();
    write.set_offset(run.offset);
    write.set_append(run.append);
    write.set_data(filling_.bytes.substr(at, run.length));
    write.set_data_crc(Crc32c(write.data()));
    at += run.length;
  }
  return absl::OkStatus();
}

void WriteBuffer::Abandon() {
  v1::Content unused;
  for (const v1::CommitOp::Write& write : stored_.writes())
    *unused.add_extents()->mutable_blob() = write.blob();
  AbandonBlobs(transport_, std::array<const v1::Content*, 1>{&unused});
}

}  // namespace kestrelfs::libfs
