// What a cluster may use from which ClusterMap.format on. Only `kestrelfs upgrade` raises that.

#ifndef KESTRELFS_COMMON_RULES_FORMATS_H_
#define KESTRELFS_COMMON_RULES_FORMATS_H_

#include <cerrno>
#include <cstdint>
#include <string_view>

#include "absl/status/status.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "proto/types.pb.h"

namespace kestrelfs::rules {

// Snapshots and shared blobs. A server that knows only the first format would delete a blob that
// others still share.
inline constexpr uint32_t kSharingFormat = 2;
// MNodes rename files among themselves, and queue the blobs that lack copies.
inline constexpr uint32_t kHandoverFormat = 2;
inline constexpr uint32_t kRepairQueueFormat = 2;
// Clients label their connections, and copies and primaries spread out.
inline constexpr uint32_t kLabelFormat = 2;
inline constexpr uint32_t kSpreadFormat = 2;
inline constexpr uint32_t kNewestFormat = 2;

// `what` is in the plural.
inline absl::Status NeedsUpgrade(std::string_view what = "snapshots and clones") {
  return Error(ENOSYS,
               Cat(what, " need every server to be upgraded, and then `kestrelfs upgrade`"));
}

inline absl::Status CheckMayShare(const v1::ClusterMap& map) {
  return map.format() >= kSharingFormat ? absl::OkStatus() : NeedsUpgrade();
}

// For all else that the first release lacks.
inline absl::Status CheckPastFirstFormat(const v1::ClusterMap& map, std::string_view what) {
  return map.format() > 1 ? absl::OkStatus() : NeedsUpgrade(what);
}

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_FORMATS_H_
