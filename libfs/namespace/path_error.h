#ifndef KESTRELFS_LIBFS_NAMESPACE_PATH_ERROR_H_
#define KESTRELFS_LIBFS_NAMESPACE_PATH_ERROR_H_

#include <string_view>

#include "absl/status/status.h"
#include "common/base/status.h"
#include "kestrelfs/error.h"

namespace kestrelfs::libfs {

// The error as callers see it: naming `path`, and for a rename its destination. OK stays OK.
absl::Status About(std::string_view path, const absl::Status& cause,
                   std::string_view destination = {});

// For an item that a batch has not got to. It names the path, unless the call was interrupted:
// millions of messages take seconds to make.
absl::Status Skipped(std::string_view path, const absl::Status& outage);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_PATH_ERROR_H_
