// Arithmetic on what quotas count.
#ifndef KESTRELFS_COMMON_RULES_USAGE_H_
#define KESTRELFS_COMMON_RULES_USAGE_H_

#include <sys/stat.h>

#include <algorithm>
#include <cstdint>

#include "proto/types.pb.h"

namespace kestrelfs::rules {

inline v1::Usage UsageOf(int64_t bytes, int64_t files) {
  v1::Usage usage;
  usage.set_bytes(bytes);
  usage.set_files(files);
  return usage;
}

// A stub counts for nothing, since the inode behind it does.
inline v1::Usage UsageOf(const v1::Inode& inode) {
  return inode.stub() ? v1::Usage()
                      : UsageOf(S_ISREG(inode.mode()) ? static_cast<int64_t>(inode.size()) : 0, 1);
}

// Sparse files can add up to more than 63 bits. Wrapping keeps a sum exact once they are gone.
inline void AddUsage(const v1::Usage& change, int sign, v1::Usage& sum) {
  sum.set_bytes(static_cast<int64_t>(sum.bytes() + static_cast<uint64_t>(change.bytes()) * sign));
  sum.set_files(static_cast<int64_t>(sum.files() + static_cast<uint64_t>(change.files()) * sign));
}

// What does not grow always fits.
inline bool Fits(const v1::Usage& need, const v1::Usage& room) {
  return need.bytes() <= std::max<int64_t>(room.bytes(), 0) &&
         need.files() <= std::max<int64_t>(room.files(), 0);
}

// Null if there is none.
inline const v1::Quota* FindQuota(const v1::ClusterMap& map, uint32_t id) {
  const auto found = std::ranges::find(map.quotas(), id, &v1::Quota::id);
  return found == map.quotas().end() ? nullptr : &*found;
}

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_USAGE_H_
