#include "common/rules/links.h"

#include <xxhash.h>

#include <algorithm>
#include <vector>

#include "absl/strings/ascii.h"
#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/channel_credentials.h"
#include "common/security/digest.h"

namespace kestrelfs::rules {

namespace {

constexpr uint64_t kLinkRegionBytes = 32 * kMiB;
constexpr std::string_view kS3Scheme = "s3://";

}  // namespace

v1::Blob LinkedBlob(const v1::Link& link) {
  v1::Blob blob;
  blob.set_link(link.SerializeAsString());
  blob.set_size(link.size());
  const uint64_t region =
      XXH3_64bits_withSeed(link.key().data(), link.key().size(), link.offset() / kLinkRegionBytes);
  blob.set_id_high(uint64_t{security::kAdminBlobOwner} << 32 | region >> 32);
  blob.set_id_low(Decoder(security::Sha256(blob.link())).U64());
  return blob;
}

absl::StatusOr<v1::Link> ParseLink(std::string_view encoded) {
  // The bucket becomes part of a host's name, and the ETag of a header.
  auto names_bucket = [](char c) {
    return absl::ascii_isalnum(c) || c == '-' || c == '.' || c == '_';
  };
  v1::Link link;
  const bool sound = encoded.size() <= kMaxLinkBytes &&
                     link.ParseFromArray(encoded.data(), static_cast<int>(encoded.size())) &&
                     !link.bucket().empty() && std::ranges::all_of(link.bucket(), names_bucket) &&
                     !link.key().empty() && !link.etag().empty() &&
                     std::ranges::none_of(link.etag(), absl::ascii_iscntrl) && link.size() > 0 &&
                     link.size() <= std::min<uint64_t>(kMaxBlobBytes, link.object_size()) &&
                     link.offset() <= link.object_size() - link.size();
  if (!sound) return Error(EINVAL, "the link is no range of an object");
  return link;
}

absl::Status AddLinkedPrefix(std::string url, v1::ClusterMap& map) {
  const size_t slash = url.find('/', kS3Scheme.size());
  if (!url.starts_with(kS3Scheme) || slash == std::string::npos || url.size() > kMaxLinkBytes)
    return Error(EINVAL, Cat(Quote(url), " is not s3://BUCKET/PREFIX"));
  if (MayBeLinked(map, url)) return absl::OkStatus();
  std::vector<std::string> prefixes(map.linked_prefixes().begin(), map.linked_prefixes().end());
  if (map.linked_prefixes_size() >= kMaxLinkedPrefixes / 2) {
    for (const std::string& other : prefixes) {
      const size_t shared = std::ranges::mismatch(url, other).in1 - url.begin();
      if (shared > slash) url.resize(shared);
    }
  }
  std::erase_if(prefixes, [&](const std::string& other) { return other.starts_with(url); });
  if (std::cmp_greater_equal(prefixes.size(), kMaxLinkedPrefixes))
    return Error(ENOSPC, "the volume already has links to too many buckets");
  prefixes.push_back(std::move(url));
  *map.mutable_linked_prefixes() = {prefixes.begin(), prefixes.end()};
  return absl::OkStatus();
}

bool MayBeLinked(const v1::ClusterMap& map, std::string_view url) {
  return std::ranges::any_of(map.linked_prefixes(),
                             [&](const std::string& prefix) { return url.starts_with(prefix); });
}

}  // namespace kestrelfs::rules
