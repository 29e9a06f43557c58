// Making files of ranges of objects.
#ifndef KESTRELFS_TOOLS_TRANSFER_BUCKET_LINKING_H_
#define KESTRELFS_TOOLS_TRANSFER_BUCKET_LINKING_H_

#include <optional>
#include <string>

#include "libfs/namespace/context.h"
#include "proto/types.pb.h"
#include "tools/transfer/bucket/remote_object.h"
#include "tools/transfer/entry.h"

namespace kestrelfs::transfer {

// Before the first link to an object below `url`: checks that the data nodes can read `sample`,
// and notes the prefix, so that no export replaces what is there.
absl::Status PrepareLinks(const libfs::Context& context, const std::string& url,
                          const std::optional<RemoteObject>& sample);

// The bytes that the entry's links will take, or why it cannot have any.
absl::StatusOr<size_t> MeasureLinks(const Entry& entry);

// For an entry that has passed MeasureLinks.
v1::Content LinkedContent(const Entry& entry);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_BUCKET_LINKING_H_
