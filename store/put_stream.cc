#include "store/put_stream.h"

#include <algorithm>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::store {

namespace {

constexpr size_t kPieceBytes = 8 * kStoredBlockBytes;
constexpr size_t kBufferBytes = kMiB;

}  // namespace

PutStream::PutStream(Segments& segments, std::span<const rpc::FrameItem> items)
    : items_(items), intact_(items.size(), true) {
  size_t data_bytes = 0;
  size_t record_bytes = 0;
  for (const rpc::FrameItem& item : items) {
    acceptable_ &= item.length > 0 && item.length <= kMaxBlobBytes;
    data_bytes += item.length;
    record_bytes += RecordBytes(item.length);
  }
  acceptable_ &= !items.empty() && data_bytes <= kMaxPutFrameBytes;
  if (!acceptable_) return;
  buffer_ = std::make_unique_for_overwrite<char[]>(std::min(record_bytes, kBufferBytes));
  absl::StatusOr<Segments::Reservation> space =
      segments.Room().for_data() < record_bytes ? Error(ENOSPC) : segments.Reserve(record_bytes);
  status_ = space.status();
  if (space.ok()) space_ = *std::move(space);
}

std::span<char> PutStream::Next() {
  if (!offered_.empty()) Accept();
  if (item_ == items_.size()) return {};
  const rpc::FrameItem& item = items_[item_];
  const size_t bytes = std::min(kPieceBytes, StoredSize(item.length) - block_ * kStoredBlockBytes);
  if (buffered_ + kRecordHeaderBytes + bytes > kBufferBytes) WriteOut();
  if (block_ == 0) {
    buffered_ +=
        RecordHeader(item.id, item.length).copy(buffer_.get() + buffered_, kRecordHeaderBytes);
  }
  offered_ = {buffer_.get() + buffered_, bytes};
  return offered_;
}

void PutStream::Accept() {
  const rpc::FrameItem& item = items_[item_];
  if (!VerifyStoredBlocks(item.id, block_, {offered_.data(), offered_.size()}))
    intact_[item_] = false;
  buffered_ += offered_.size();
  offered_ = {};
  block_ += kPieceBytes / kStoredBlockBytes;
  if (block_ >= BlockCount(item.length)) {
    ++item_;
    block_ = 0;
  }
}

void PutStream::WriteOut() {
  if (status_.ok())
    status_ = space_.segment->WriteAt({buffer_.get(), buffered_}, space_.offset + written_);
  written_ += std::exchange(buffered_, 0);
}

absl::Status PutStream::Finish(BlobIndex::Change& change) {
  WriteOut();
  KFS_RETURN_IF_ERROR(status_);
  change.written = space_.segment;
  uint64_t offset = space_.offset;
  for (size_t i = 0; i < items_.size(); ++i) {
    if (intact_[i])
      change.added.push_back({items_[i].id, space_.segment->number(), offset, items_[i].length});
    offset += RecordBytes(items_[i].length);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::store
