#ifndef KESTRELFS_TOOLS_TRANSFER_BUCKET_REMOTE_OBJECT_H_
#define KESTRELFS_TOOLS_TRANSFER_BUCKET_REMOTE_OBJECT_H_

#include <memory>
#include <string>
#include <string_view>

#include "common/s3/bucket_client.h"

namespace kestrelfs::transfer {

// One version of an object, and the way to it. Immutable.
struct RemoteObject {
  std::string url() const { return bucket->UrlOf(version.key); }
  absl::StatusOr<std::string> Read(uint64_t offset, size_t length) const {
    return bucket->Read(version, offset, length);
  }

  // The content tags by which a later run knows a copy of it, and a link to a range of it. The
  // first is empty if the store gives no ETag that fits.
  std::string CopyTag() const;
  std::string LinkTag(uint64_t offset, uint64_t size) const;

  std::shared_ptr<s3::BucketClient> bucket;
  s3::ListedObject version;
};

// A tag of a fixed length, whatever the text's.
std::string DigestTag(std::string_view kind, std::string_view text);

// With the usual AWS settings. It sends no request.
absl::StatusOr<std::shared_ptr<s3::BucketClient>> OpenBucket(const s3::ObjectUrl& url);

// The prefix of the keys below a URL's key, taken as a directory.
inline std::string PrefixOf(const s3::ObjectUrl& url) {
  return url.key.empty() || url.key.ends_with('/') ? url.key : url.key + '/';
}

absl::Status CheckJobs(size_t jobs);
size_t RequestsOfOneLoad(size_t jobs);

// Whether an error of reading an object says nothing of the others.
bool IsObjectsOwnFault(const absl::Status& status);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_BUCKET_REMOTE_OBJECT_H_
