// What an MNode keeps of the files that it is handing over to others; see server/exec/handovers.h.

#ifndef KESTRELFS_SERVER_NAMESPACE_HANDOVER_RECORDS_H_
#define KESTRELFS_SERVER_NAMESPACE_HANDOVER_RECORDS_H_

#include <array>
#include <atomic>
#include <compare>
#include <cstdint>
#include <string>
#include <string_view>

#include "common/base/codec.h"
#include "common/base/limits.h"

namespace kestrelfs::server {

// Marks the holder of a lock as a handover. The coordinator's transactions have lower numbers.
inline constexpr uint64_t kHandoverLock = uint64_t{1} << 63;

// The key of a v1::Handover in kHandovers.
struct HandoverId {
  static HandoverId Decode(std::string_view key) {
    Decoder fields(key);
    return {static_cast<uint32_t>(fields.U64()), fields.U64()};
  }
  std::string Encode() const { return EncodeU64Pair(receiver, number); }
  auto operator<=>(const HandoverId&) const = default;

  uint32_t receiver = 0;
  // It is drawn from the inode ids, which grow even if a group leaves and is made again.
  uint64_t number = 0;
};

// By group: whether it has left a handover in doubt, and should get no more.
using SilentReceivers = std::array<std::atomic<bool>, kMaxGroups>;

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_HANDOVER_RECORDS_H_
