#ifndef KESTRELFS_FRONTENDS_GATEWAY_PART_TABLE_H_
#define KESTRELFS_FRONTENDS_GATEWAY_PART_TABLE_H_

#include <optional>
#include <string>
#include <vector>

#include "frontends/gateway/errors.h"

namespace kestrelfs::gateway {

inline constexpr std::string_view kPartsXattr = "user.s3.parts";

// What an object keeps of the multipart upload that made it. docs/formats.md has the format.
struct PartTable {
  // Nothing for text that is no table, which any writer of the file may have set. An error for a
  // newer format.
  static absl::StatusOr<std::optional<PartTable>> Parse(std::string_view text);

  // Leaves the sizes out if they would not fit an extended attribute.
  std::string Encode() const;

  std::string upload_id;
  std::string etag;  // Without quotes. It shows whether the file still has those bytes.
  std::vector<uint64_t> sizes;
};

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_PART_TABLE_H_
