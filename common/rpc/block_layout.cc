#include "common/rpc/block_layout.h"

#include <algorithm>

namespace kestrelfs::rpc {

BlockScatter::BlockScatter(const BlobId& id, size_t size, size_t offset, std::span<char> into,
                           char* margins)
    : id_(id),
      size_(size),
      offset_(offset),
      into_(into),
      margins_(margins),
      first_block_(offset / kBlockBytes) {}

std::span<iovec> BlockScatter::Next() {
  first_block_ += count_;
  const size_t wanted_end = offset_ + into_.size();
  count_ = std::min(kBlocksPerStep, BlockCount(wanted_end) - first_block_);
  for (size_t i = 0; i < count_; ++i) {
    const size_t begin = (first_block_ + i) * kBlockBytes;
    const size_t end = std::min(begin + kBlockBytes, size_);
    const size_t from = std::max(begin, offset_);
    const size_t to = std::min(end, wanted_end);
    layout_[kParts * i] = {&crcs_[i], kBlockCrcBytes};
    layout_[kParts * i + 1] = {margins_, from - begin};
    layout_[kParts * i + 2] = {into_.data() + (from - offset_), to - from};
    layout_[kParts * i + 3] = {margins_ + kBlockBytes, end - to};
  }
  return {parts_.begin(),
          std::copy_if(layout_.begin(), layout_.begin() + kParts * count_, parts_.begin(),
                       [](const iovec& part) { return part.iov_len > 0; })};
}

bool BlockScatter::Verify() const {
  for (size_t i = 0; i < count_; ++i) {
    auto part = [&](size_t which) {
      const iovec& piece = layout_[kParts * i + which];
      return std::string_view(static_cast<const char*>(piece.iov_base), piece.iov_len);
    };
    if (BlockCrc(id_, first_block_ + i, {part(1), part(2), part(3)}) != crcs_[i]) return false;
  }
  return true;
}

std::span<iovec> BlockGather::Next() {
  size_t count = 0;
  for (; count < kBlocksPerStep && !done(); ++count) {
    const std::string_view bytes = rest_.substr(0, kBlockBytes);
    rest_.remove_prefix(bytes.size());
    crcs_[count] = BlockCrc(id_, block_++, {bytes});
    parts_[2 * count] = {&crcs_[count], kBlockCrcBytes};
    parts_[2 * count + 1] = {const_cast<char*>(bytes.data()), bytes.size()};
  }
  return std::span(parts_).first(2 * count);
}

}  // namespace kestrelfs::rpc
