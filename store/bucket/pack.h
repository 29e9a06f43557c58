// The name and the bytes of a pack: an object of many blobs.
#ifndef KESTRELFS_STORE_BUCKET_PACK_H_
#define KESTRELFS_STORE_BUCKET_PACK_H_

#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/base/blob_format.h"
#include "common/s3/object_store.h"
#include "proto/bucket.pb.h"

namespace kestrelfs::store {

// Sixteen bytes: a time in milliseconds, and a random number.
using PackName = std::string;

// Empty if the key is no pack's.
PackName PackNameOf(std::string_view key);
std::string PackKeyOf(const PackName& name);

// All of a pack that precedes its blobs.
struct PackHead {
  // EBADMSG if it is damaged, and ENOTSUP for a newer format. ERANGE if `bytes` ends too soon, and
  // `size` then says how many it takes.
  absl::Status Parse(const PackName& name, std::string_view bytes);
  // Sets `size`, and gives the bytes.
  std::string Encode(const PackName& name);

  v1::PackTable table;
  size_t size = 0;
};

absl::StatusOr<PackHead> ReadPackHead(s3::ObjectStore& store, const PackName& name);

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BUCKET_PACK_H_
