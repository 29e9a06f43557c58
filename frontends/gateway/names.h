// Between buckets and keys, and paths. A key that ends in a slash is a directory.
#ifndef KESTRELFS_FRONTENDS_GATEWAY_NAMES_H_
#define KESTRELFS_FRONTENDS_GATEWAY_NAMES_H_

#include "frontends/gateway/call.h"

namespace kestrelfs::gateway {

// The content tags of directories: one that a put has made on its way, and which goes with its last
// object, and one that was put itself.
inline constexpr std::string_view kImplicitTag = "s3:implicit";
inline constexpr std::string_view kMarkerTag = "s3:marker";

bool IsBucketName(std::string_view name);
// S3's own rules. A directory that is there already is a bucket whatever they say.
absl::Status CheckNewBucketName(std::string_view name);
// As in a bucket that never had versioning, each object has one version, with this id.
inline constexpr std::string_view kNullVersion = "null";
absl::Status CheckVersionId(std::optional<std::string_view> id);
// Refuses a key that cannot be a path, or would leave its bucket.
absl::StatusOr<std::string> ObjectPath(const std::string& bucket, std::string_view key);

// Whether the failure of a path's walk means that there is no such object.
bool IsAbsent(const absl::Status& status);
absl::Status NoSuchBucket(const std::string& bucket);
// NoSuchBucket unless it is a directory.
absl::StatusOr<FileInfo> StatBucket(const Client& client, const std::string& bucket);
inline absl::Status CheckBucket(const Client& client, const std::string& bucket) {
  return StatBucket(client, bucket).status();
}
// S3's error for a failure to read the object at a path, or to write it.
absl::Status ReadFailure(const Client& client, const std::string& bucket,
                         const absl::Status& cause);
absl::Status WriteFailure(const Client& client, const std::string& bucket,
                          const absl::Status& cause);

// Makes the missing directories above the path, but not its bucket: that gives ENOENT.
absl::Status MakeParents(const Client& client, std::string_view path);
// Removes those that MakeParents has made, as far as they are empty.
void PruneParents(const Client& client, std::string_view path);

// With its quotes. A file that no gateway has written gets one that no client takes for an MD5.
std::string ETagOf(const FileInfo& info);
// In hexadecimal, for a file that a gateway has written whole.
std::optional<std::string> KnownMd5Of(const FileInfo& info);
std::string ContentTagFor(std::string_view etag);

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_NAMES_H_
