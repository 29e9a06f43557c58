// The data protocol. Integers are big-endian, and a connection carries one frame at a time.
//
//   request: header, `count` items, and for kPut each blob's stored bytes
//   reply:   an errno for the frame; if that is 0, `count` answers, and then for kGet the stored
//            bytes of each item that succeeded, or for kUsage six 64-bit numbers
#ifndef KESTRELFS_RPC_BLOB_PROTOCOL_H_
#define KESTRELFS_RPC_BLOB_PROTOCOL_H_

#include <cstdint>
#include <string>

#include "common/blob_format.h"
#include "common/codec.h"

namespace kestrelfs::rpc {

inline constexpr uint32_t kBlobMagic = 0x4b464231;  // "KFB1"; the digit is the version.

enum class BlobVerb : uint32_t {
  kGet = 1,
  kPut = 2,     // Durable once answered. Harmless to repeat.
  kDelete = 3,  // Succeeds if the blob is already gone.
  kProbe = 4,   // Answers with the blob's size, or EIO if it is known to be damaged.
  kUsage = 5,
  kSeal = 6,  // From now on, puts give EROFS.
};

struct FrameHeader {
  static constexpr size_t kBytes = 24;

  uint32_t magic = kBlobMagic;
  BlobVerb verb{};
  uint32_t count = 0;
  uint32_t store = 0;
  uint64_t volume = 0;

  void AppendTo(std::string& out) const {
    for (const uint32_t field : {magic, static_cast<uint32_t>(verb), count, store})
      AppendU32(out, field);
    AppendU64(out, volume);
  }
  static FrameHeader Read(Decoder& in) {
    return {in.U32(), static_cast<BlobVerb>(in.U32()), in.U32(), in.U32(), in.U64()};
  }
};

struct FrameItem {
  static constexpr size_t kBytes = 24;

  BlobId id;
  // For kGet, `length` bytes of data from this block on, to the end of a block or of the blob.
  uint32_t first_block = 0;
  // For kPut, the blob's size.
  uint32_t length = 0;

  void AppendTo(std::string& out) const {
    AppendU64(out, id.high);
    AppendU64(out, id.low);
    AppendU32(out, first_block);
    AppendU32(out, length);
  }
  static FrameItem Read(Decoder& in) { return {{in.U64(), in.U64()}, in.U32(), in.U32()}; }
};

// An errno and the blob's size.
inline constexpr size_t kAnswerBytes = 8;

struct StoreUsage {
  static constexpr size_t kBytes = 48;

  uint64_t used_bytes = 0;  // Of all segments, with what awaits compaction.
  uint64_t live_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t blobs = 0;
  uint64_t damaged_blobs = 0;
  uint64_t damage_stamp = 0;  // Changes with each finding.

  void AppendTo(std::string& out) const {
    for (const uint64_t field :
         {used_bytes, live_bytes, free_bytes, blobs, damaged_blobs, damage_stamp})
      AppendU64(out, field);
  }
  static StoreUsage Read(Decoder& in) {
    return {in.U64(), in.U64(), in.U64(), in.U64(), in.U64(), in.U64()};
  }
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_RPC_BLOB_PROTOCOL_H_
