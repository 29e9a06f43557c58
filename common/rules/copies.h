// Which data nodes hold a blob's copies.
#ifndef KESTRELFS_COMMON_RULES_COPIES_H_
#define KESTRELFS_COMMON_RULES_COPIES_H_

#include <cstdint>
#include <span>
#include <vector>

#include "proto/types.pb.h"

namespace kestrelfs::rules {

// Null for a data node that has been drained.
const v1::ClusterMap::Store* FindStore(const v1::ClusterMap& map, uint32_t id);

inline int WantedCopies(const v1::ClusterMap& map) { return std::max<int>(map.copies(), 1); }

// Leaves out those on data nodes that are lost or draining.
int CountCopies(const v1::ClusterMap& map, const v1::Blob& blob);

// The data nodes that should get further copies: on other hosts as far as there are any, and then
// on the same. Successive blobs go round them. Those that are down are passed over, unless
// `desperate`.
std::vector<uint32_t> ChooseStores(const v1::ClusterMap& map, const v1::Blob& blob,
                                   std::span<const uint32_t> avoided = {}, bool desperate = false);

// For a blob in a bucket, which any data node can serve: the one that is to cache it. That is the
// one that stored it, if any did, while it is up.
uint32_t CacheFor(const v1::ClusterMap& map, const v1::Blob& blob,
                  std::span<const uint32_t> avoided = {});

// Whether the blob has too few copies, or could have them on more hosts.
bool LacksCopies(const v1::ClusterMap& map, const v1::Blob& blob);

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_COPIES_H_
