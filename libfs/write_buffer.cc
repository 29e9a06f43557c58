#include "libfs/write_buffer.h"

#include <algorithm>
#include <bit>

#include "common/checksum.h"
#include "common/limits.h"
#include "common/status.h"
#include "libfs/content_io.h"

namespace kestrelfs::libfs {

absl::Status WriteBuffer::Add(uint64_t offset, bool append, std::string_view data) {
  if (!MakeRoom(data.size())) KFS_RETURN_IF_ERROR(Spill());
  const Run run{offset, append, data.size()};
  if (!MakeRoom(data.size())) {
    KFS_RETURN_IF_ERROR(Store(data, {&run, 1}));
  } else {
    bytes_ += data;
    if (!runs_.empty() && runs_.back().append == append &&
        runs_.back().offset + runs_.back().length == offset) {
      runs_.back().length += data.size();
    } else {
      runs_.push_back(run);
    }
  }
  end_ = std::max(end_, offset + data.size());
  return absl::OkStatus();
}

bool WriteBuffer::MakeRoom(size_t bytes) {
  // A write of a whole blob gains nothing from a copy.
  if (bytes >= kMaxBlobBytes || bytes_.size() + bytes > kMaxWriteBackBytes) return false;
  if (bytes_.size() + bytes <= charge_.bytes()) return true;
  if (!charge_.Resize(std::bit_ceil(bytes_.size() + bytes))) return false;
  bytes_.reserve(charge_.bytes());
  return true;
}

absl::Status WriteBuffer::Spill() {
  if (runs_.empty()) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(Store(bytes_, runs_));
  runs_.clear();
  bytes_.clear();
  return absl::OkStatus();
}

absl::Status WriteBuffer::Store(std::string_view data, std::span<const Run> runs) {
  v1::Content blobs;
  KFS_RETURN_IF_ERROR(StoreBlobs(transport_, data, 0, blobs));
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
  return absl::OkStatus();
}

absl::Status WriteBuffer::Describe(bool allow_head, v1::CommitOp& commit) {
  auto fits_head = [](const Run& run) { return run.offset + run.length <= kMaxHeadBytes; };
  if (!allow_head || !std::all_of(runs_.begin(), runs_.end(), fits_head))
    KFS_RETURN_IF_ERROR(Spill());
  commit = stored_;
  size_t at = 0;
  for (const Run& run : runs_) {
    v1::CommitOp::Write& write = *commit.add_writes();
    write.set_offset(run.offset);
    write.set_append(run.append);
    write.set_data(bytes_.substr(at, run.length));
    write.set_data_crc(Crc32c(write.data()));
    at += run.length;
  }
  return absl::OkStatus();
}

void WriteBuffer::Clear() {
  stored_.Clear();
  runs_.clear();
  std::string().swap(bytes_);
  charge_.Resize(0);
  end_ = 0;
}

}  // namespace kestrelfs::libfs
