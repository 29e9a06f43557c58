#ifndef KESTRELFS_LIBFS_HANDLE_H_
#define KESTRELFS_LIBFS_HANDLE_H_

#include <memory>
#include <string_view>

#include "absl/status/statusor.h"
#include "kestrelfs/file.h"
#include "libfs/namespace/context.h"

namespace kestrelfs::libfs {

// See Client::CloneRange.
absl::StatusOr<uint64_t> CloneRangeOf(File& from, uint64_t from_offset, File& to,
                                      uint64_t to_offset, uint64_t length);

// See Client::Open.
absl::StatusOr<std::unique_ptr<File>> OpenHandle(std::shared_ptr<const Context> context,
                                                 std::string_view path, int flags, uint32_t mode);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_HANDLE_H_
