// How a new or empty data node gets its share of the old data.

#ifndef KESTRELFS_COMMON_RULES_SPREAD_H_
#define KESTRELFS_COMMON_RULES_SPREAD_H_

#include <cstdint>
#include <map>
#include <vector>

#include "common/base/limits.h"
#include "proto/types.pb.h"

namespace kestrelfs::rules {

struct StoreFill {
  uint64_t live_bytes = 0;
  uint64_t free_bytes = 0;
};

struct CopyMove {
  uint32_t from = 0;
  uint32_t to = 0;
};

inline uint64_t SpreadRate(const v1::Spread& spread) {
  return spread.has_bytes_per_second() ? spread.bytes_per_second() : kDefaultSpreadBytesPerSecond;
}

// What would fill those data nodes to the same part of their room, as far as copies on different
// hosts allow. Nothing if none lacks a tenth of its share.
std::vector<v1::Spread::Flow> PlanFlows(const v1::ClusterMap& map,
                                        const std::map<uint32_t, StoreFill>& fills);

// This blob's part in the map's flows. The moves never leave its copies on fewer hosts. A blob that
// is shared, or has a copy out of reach, stays.
std::vector<CopyMove> MovesOf(const v1::ClusterMap& map, const v1::Blob& blob);

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_SPREAD_H_
