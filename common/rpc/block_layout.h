// Between a caller's plain bytes and the checksummed blocks of common/base/blob_format.h.
#ifndef KESTRELFS_COMMON_RPC_BLOCK_LAYOUT_H_
#define KESTRELFS_COMMON_RPC_BLOCK_LAYOUT_H_

#include <sys/uio.h>

#include <array>
#include <span>
#include <string_view>

#include "common/base/blob_format.h"

namespace kestrelfs::rpc {

// Blocks are moved and checksummed this many at a time, while they are in the core's cache.
inline constexpr size_t kBlocksPerStep = 8;

// Says where the stored blocks of a read go, a step at a time, and verifies them there. It lives on
// its reader's stack, and borrows its buffers.
class BlockScatter {
 public:
  // Takes the unwanted parts of the first and the last block, which the checksums need.
  static constexpr size_t kMarginBytes = 2 * kBlockBytes;

  // For the bytes from `offset` on, of a blob of `size`.
  BlockScatter(const BlobId& id, size_t size, size_t offset, std::span<char> into, char* margins);

  // The buffers for the next stored bytes, which the caller may use up. Empty after the last.
  std::span<iovec> Next();
  // Whether what the last buffers now hold is sound.
  bool Verify() const;

 private:
  // Each block is its checksum, an unwanted start, the wanted bytes and an unwanted end.
  static constexpr size_t kParts = 4;

  const BlobId id_;
  const size_t size_;
  const size_t offset_;
  const std::span<char> into_;
  char* const margins_;
  size_t first_block_;
  size_t count_ = 0;
  std::array<uint32_t, kBlocksPerStep> crcs_;
  std::array<iovec, kParts * kBlocksPerStep> layout_;
  std::array<iovec, kParts * kBlocksPerStep> parts_;
};

// Gives a whole blob in its stored form, a step at a time. It lives on its writer's stack, and
// borrows the data.
class BlockGather {
 public:
  BlockGather(const BlobId& id, std::string_view data) : id_(id), rest_(data) {}

  // The caller may use them up.
  std::span<iovec> Next();
  bool done() const { return rest_.empty(); }

 private:
  const BlobId id_;
  std::string_view rest_;
  size_t block_ = 0;
  std::array<uint32_t, kBlocksPerStep> crcs_;
  std::array<iovec, 2 * kBlocksPerStep> parts_;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_BLOCK_LAYOUT_H_
