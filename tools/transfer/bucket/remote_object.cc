#include "tools/transfer/bucket/remote_object.h"

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/digest.h"

namespace kestrelfs::transfer {

// As the gateway writes it, which thus serves the copy under the object's ETag.
std::string RemoteObject::CopyTag() const {
  std::string tag = Cat("etag:", version.etag);
  return version.etag.empty() || tag.size() > kMaxContentTagBytes ? "" : tag;
}

std::string RemoteObject::LinkTag(uint64_t offset, uint64_t size) const {
  return DigestTag("link", Cat(offset, " ", size, " ", version.etag, "\n", url()));
}

std::string DigestTag(std::string_view kind, std::string_view text) {
  return Cat(kind, ":", s3::Hex(security::Sha256(text).substr(0, 10)));
}

absl::StatusOr<std::shared_ptr<s3::BucketClient>> OpenBucket(const s3::ObjectUrl& url) {
  const absl::StatusOr<s3::AwsSettings> settings = s3::AwsSettings::Load();
  KFS_RETURN_IF_ERROR(Annotate(settings.status(),
                               Cat("cannot use ", Quote(Cat("s3://", url.bucket, "/", url.key)))));
  return std::make_shared<s3::BucketClient>(*settings, url.bucket);
}

absl::Status CheckJobs(size_t jobs) {
  if (jobs >= 1 && jobs <= kMaxTransferRequests) return absl::OkStatus();
  return Error(EINVAL, Cat("the number of jobs must be from 1 to ", kMaxTransferRequests));
}

size_t RequestsOfOneLoad(size_t jobs) { return (jobs + kMaxLoadsInFlight - 1) / kMaxLoadsInFlight; }

bool IsObjectsOwnFault(const absl::Status& status) {
  const int error = ErrorNumber(status);
  return error == ESTALE || error == EBADMSG || error == ENOMEDIUM || error == EACCES;
}

}  // namespace kestrelfs::transfer
