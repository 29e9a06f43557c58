#ifndef KESTRELFS_LIBFS_NAMESPACE_REPLACEMENT_H_
#define KESTRELFS_LIBFS_NAMESPACE_REPLACEMENT_H_

#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "kestrelfs/types.h"
#include "libfs/namespace/context.h"

namespace kestrelfs::libfs {

// How to write a new file that is to take one name of a file with hard links.
struct Replacement {
  std::string path;  // That name, behind any symlinks.
  // With the old file's mode and extended attributes, and its owner as far as the caller may.
  WriteOptions options;
};

// EACCES unless the caller may write the old file.
absl::StatusOr<Replacement> ReplacementOf(const Context& context, std::string_view path,
                                          const WriteOptions& options);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_REPLACEMENT_H_
