// How a blob looks on the wire and on disk: blocks, each after its checksum.
//
// The writer computes the checksums and the reader verifies them. They cover the blob's id and the
// block's number, so a block that turns up in the wrong place fails as a damaged one does.
#ifndef KESTRELFS_COMMON_BASE_BLOB_FORMAT_H_
#define KESTRELFS_COMMON_BASE_BLOB_FORMAT_H_

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <string>
#include <string_view>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/base/limits.h"

namespace kestrelfs {

struct BlobId {
  uint64_t high = 0;
  uint64_t low = 0;

  auto operator<=>(const BlobId&) const = default;
  // The uid of its writer; see security::BlobOwnerOf.
  uint32_t owner() const { return high >> 32; }
  std::string Encode() const { return EncodeU64Pair(high, low); }
  static BlobId Decode(std::string_view bytes) {
    Decoder in(bytes);
    return {in.U64(), in.U64()};
  }
};

inline constexpr size_t kBlockBytes = 32 * kKiB;
inline constexpr size_t kBlockCrcBytes = 4;
inline constexpr size_t kStoredBlockBytes = kBlockCrcBytes + kBlockBytes;

constexpr size_t BlockCount(size_t size) { return (size + kBlockBytes - 1) / kBlockBytes; }

// The bytes that `size` bytes of data take with their checksums.
constexpr size_t StoredSize(size_t size) { return size + BlockCount(size) * kBlockCrcBytes; }

// The checksum of a block given in pieces, in the byte order in which it is stored.
inline uint32_t BlockCrc(const BlobId& id, size_t block,
                         std::initializer_list<std::string_view> data) {
  const uint64_t place[] = {htobe64(id.high), htobe64(id.low), htobe64(block)};
  uint32_t crc = Crc32c({reinterpret_cast<const char*>(place), sizeof place});
  for (const std::string_view piece : data) crc = Crc32c(piece, crc);
  return htobe32(crc);
}

// Verifies whole stored blocks, the first of which has the number `block`.
inline bool VerifyStoredBlocks(const BlobId& id, size_t block, std::string_view stored) {
  for (; stored.size() > kBlockCrcBytes; ++block) {
    const uint32_t crc = BlockCrc(id, block, {stored.substr(kBlockCrcBytes, kBlockBytes)});
    if (std::memcmp(&crc, stored.data(), sizeof crc) != 0) return false;
    stored.remove_prefix(std::min(stored.size(), kStoredBlockBytes));
  }
  return stored.empty();
}

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_BLOB_FORMAT_H_
