// The data protocol. Integers are big-endian, and a connection carries one frame at a time.
//
//   request: header, `count` items, and for kPut and kReplace each blob's stored bytes, or for a
//            verb of linked blobs a length and then each one's link after its own length
//   reply:   an errno for the frame; if that is 0, `count` answers, and then for kGet the stored
//            bytes of each item that succeeded, for kUsage a StoreUsage, or for kList its items
//
// kHello, kRevoke and kShare have `count` bytes in place of items, and only the errno for a reply.
// A user's token may get a blob with its ticket, put its own, and ask for the usage. Its deletes
// are answered and ignored, since a file may name the blob by now.
#ifndef KESTRELFS_COMMON_RPC_BLOB_PROTOCOL_H_
#define KESTRELFS_COMMON_RPC_BLOB_PROTOCOL_H_

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/base/blob_format.h"
#include "common/base/codec.h"

namespace kestrelfs::rpc {

inline constexpr uint32_t kBlobMagic = 0x4b464231;  // "KFB1"; the digit is the version.

enum class BlobVerb : uint32_t {
  kGet = 1,
  kPut = 2,     // Durable once answered, with the time in seconds. Harmless to repeat.
  kDelete = 3,  // Succeeds if the blob is already gone.
  kProbe = 4,   // Answers with the blob's size, or EIO if it is known to be damaged.
  kUsage = 5,
  kSeal = 6,    // From now on, puts give EROFS.
  kHello = 7,   // The first frame of a connection: the token. It may be repeated.
  kRevoke = 8,  // A v1::Revocations.
  // Takes one item, and answers with a count of blobs from that id on. Each is an item whose
  // first_block is the time of its last put, in seconds.
  kList = 9,
  kSweep = 10,    // Deletes a blob, unless it was put at the time first_block or later.
  kReplace = 11,  // As kPut, in place of a copy that is there.
  // These two are for a cache of a bucket. The first is as kGet, but never from the cache. The
  // second only fills the cache, and sends no bytes.
  kReload = 12,
  kWarm = 13,
  // As kGet, from a data node that the file does not list. A copy that a user put is ENOENT.
  kGetUnlisted = 14,
  // A WindowInvitation. Once it has succeeded, the stored bytes of each reply go through the
  // window, cut into slots. The data node sends one byte for each slot that it has filled. The
  // client sends one for each that it has emptied and that the reply needs again. A failure ends no
  // connection.
  kShare = 15,
  // As their namesakes, for linked blobs. The probe asks the bucket, and answers with no size.
  kGetLinked = 16,
  kReloadLinked = 17,
  kWarmLinked = 18,
  kProbeLinked = 19,
  // Takes one item, whose length is 1 to ask for the clients too. It answers with the size of a
  // v1::Process, which follows.
  kAbout = 20,
  kLabel = 21,  // A v1::ClientLabel. It has no reply.
};

inline constexpr std::array<const char*, 22> kVerbNames = {
    "unknown",     "get",          "put",          "delete", "probe",      "usage",
    "seal",        "hello",        "revoke",       "list",   "sweep",      "replace",
    "reload",      "warm",         "get_unlisted", "share",  "get_linked", "reload_linked",
    "warm_linked", "probe_linked", "about",        "label"};

inline bool CarriesLinks(BlobVerb verb) {
  return verb >= BlobVerb::kGetLinked && verb <= BlobVerb::kProbeLinked;
}

inline bool Uploads(BlobVerb verb) { return verb == BlobVerb::kPut || verb == BlobVerb::kReplace; }

inline bool CarriesText(BlobVerb verb) {
  return verb == BlobVerb::kHello || verb == BlobVerb::kRevoke || verb == BlobVerb::kShare ||
         verb == BlobVerb::kLabel;
}

inline bool Reloads(BlobVerb verb) {
  return verb == BlobVerb::kReload || verb == BlobVerb::kReloadLinked;
}
inline bool Downloads(BlobVerb verb) {
  return verb == BlobVerb::kGet || verb == BlobVerb::kGetUnlisted || verb == BlobVerb::kGetLinked ||
         Reloads(verb);
}
inline bool Fetches(BlobVerb verb) {
  return Downloads(verb) || verb == BlobVerb::kWarm || verb == BlobVerb::kWarmLinked;
}

inline bool CarriesData(BlobVerb verb) { return Uploads(verb) || Downloads(verb); }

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
  static constexpr size_t kBytes = 32;

  BlobId id;
  // For kGet, `length` bytes of data from this block on, to the end of a block or of the blob.
  uint32_t first_block = 0;
  // For kPut, the blob's size.
  uint32_t length = 0;
  uint64_t ticket = 0;

  void AppendTo(std::string& out) const {
    AppendU64(out, id.high);
    AppendU64(out, id.low);
    AppendU32(out, first_block);
    AppendU32(out, length);
    AppendU64(out, ticket);
  }
  static FrameItem Read(Decoder& in) {
    return {{in.U64(), in.U64()}, in.U32(), in.U32(), in.U64()};
  }
};

// The links of a frame, which borrow from `bytes`. Nothing unless those hold exactly `count`.
inline std::optional<std::vector<std::string_view>> SplitLinks(std::string_view bytes,
                                                               size_t count) {
  std::vector<std::string_view> links;
  links.reserve(count);
  while (links.size() < count) {
    Decoder in(bytes);
    const uint32_t length = in.U32();
    if (length == 0 || length > in.rest().size()) return std::nullopt;
    links.push_back(in.rest().substr(0, length));
    bytes = in.rest().substr(length);
  }
  return bytes.empty() ? std::optional(std::move(links)) : std::nullopt;
}

// An errno, and a number that depends on the verb.
inline constexpr size_t kAnswerBytes = 8;
// With this bit in the errno, the number is the length of a text. The texts follow the answers.
inline constexpr uint32_t kExplained = 1U << 31;
inline constexpr size_t kMaxExplanationBytes = 1024;

struct StoreUsage {
  static constexpr size_t kBytes = 80;

  uint64_t used_bytes = 0;  // Of all segments, with what awaits compaction.
  uint64_t live_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t blobs = 0;
  uint64_t damaged_blobs = 0;
  uint64_t damage_stamp = 0;      // Changes with each finding.
  uint64_t revocations_seen = 0;  // See security::Authority.
  uint64_t time = 0;              // In seconds.
  // Of linked blobs, and of those of a volume in a bucket, of which the first four then tell.
  uint64_t cached_bytes = 0;
  uint64_t cache_limit = 0;

  void AppendTo(std::string& out) const {
    for (const uint64_t field : {used_bytes, live_bytes, free_bytes, blobs, damaged_blobs,
                                 damage_stamp, revocations_seen, time, cached_bytes, cache_limit})
      AppendU64(out, field);
  }
  static StoreUsage Read(Decoder& in) {
    return {in.U64(), in.U64(), in.U64(), in.U64(), in.U64(),
            in.U64(), in.U64(), in.U64(), in.U64(), in.U64()};
  }
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_BLOB_PROTOCOL_H_
