#include "common/base/limits.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Discard(OpContext& context) {
  const auto& listed = context.op().discard().blobs();
  if (std::cmp_greater(listed.size(), kMaxBlobsPerFrame)) return Error(EMSGSIZE);
  std::vector<v1::Blob> blobs;
  for (const v1::Blob& given : listed) {
    if (given.stores_size() > kMaxListedCopies) return Error(EINVAL, "a blob has too many copies");
    v1::Blob& blob = blobs.emplace_back();
    blob.set_id_high(given.id_high());
    blob.set_id_low(given.id_low());
    blob.set_size(given.size());
    *blob.mutable_stores() = given.stores();
  }
  context.shard().Discard(blobs, context.shard().now_ns());
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
