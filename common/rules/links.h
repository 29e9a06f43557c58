// Linked blobs: ranges of objects that stay in a bucket which is not the volume's.
//
// clang-format off
// Invariants:
//  - A linked blob's id follows from its link, so one id always stands for the same bytes.
//  - Only an admin gives a file one, since data nodes fetch it with their own keys.
//  - It is never garbage, has no copies to repair, and data nodes only ever read its object.
// clang-format on
#ifndef KESTRELFS_COMMON_RULES_LINKS_H_
#define KESTRELFS_COMMON_RULES_LINKS_H_

#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "proto/types.pb.h"

namespace kestrelfs::rules {

inline bool IsLinked(const v1::Blob& blob) { return !blob.link().empty(); }

// Neighbours in an object get ids that share `id_high`, and so one data node caches them.
v1::Blob LinkedBlob(const v1::Link& link);

// EINVAL unless it is a range of a blob's size within its object.
absl::StatusOr<v1::Link> ParseLink(std::string_view encoded);

// Once the list is full, a bucket's prefixes give way to what they have in common.
absl::Status AddLinkedPrefix(std::string url, v1::ClusterMap& map);
bool MayBeLinked(const v1::ClusterMap& map, std::string_view url);

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_LINKS_H_
