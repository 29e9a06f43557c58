// S3's operations. One that succeeds has responded.
#ifndef KESTRELFS_FRONTENDS_GATEWAY_OPS_HANDLERS_H_
#define KESTRELFS_FRONTENDS_GATEWAY_OPS_HANDLERS_H_

#include "frontends/gateway/call.h"

namespace kestrelfs::gateway {

absl::Status CreateBucket(Call& call);
absl::Status DeleteBucket(Call& call);
absl::Status GetBucketLocation(Call& call);
absl::Status GetBucketVersioning(Call& call);
absl::Status HeadBucket(Call& call);
absl::Status ListBuckets(Call& call);

absl::Status ListObjects(Call& call);  // V1 and V2.
absl::Status ListObjectVersions(Call& call);

absl::Status CopyObject(Call& call);
absl::Status DeleteObject(Call& call);
absl::Status DeleteObjects(Call& call);
absl::Status GetObject(Call& call);  // And HeadObject.
absl::Status GetObjectTagging(Call& call);
absl::Status PutObject(Call& call);

absl::Status AbortUpload(Call& call);
absl::Status CompleteUpload(Call& call);
absl::Status CreateUpload(Call& call);
absl::Status ListParts(Call& call);
absl::Status ListUploads(Call& call);
absl::Status UploadPart(Call& call);  // And UploadPartCopy.

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_OPS_HANDLERS_H_
