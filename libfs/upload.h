// Writing whole files: the blobs are made durable, and then the metadata that names them.
#ifndef KESTRELFS_LIBFS_UPLOAD_H_
#define KESTRELFS_LIBFS_UPLOAD_H_

#include <span>
#include <string_view>
#include <vector>

#include "kestrelfs/types.h"
#include "libfs/namespace/context.h"
#include "libfs/transport/transport.h"

namespace kestrelfs::libfs {

// What becomes of a file that is there, unless WriteOptions::recreate says.
enum class OldFile { kRewrite, kRenew };

// A file whose blobs are stored, and that is yet to get its name. It borrows the path and the
// options.
struct Upload {
  std::string_view path;
  const WriteOptions* options;
  v1::Content content;
  OldFile old_file = OldFile::kRewrite;
  const CloneItem* clone = nullptr;  // Stands in for the content. Borrowed.
  absl::Status status;
  int tries = 0;
  bool vacated = false;  // Whether a hard link at the path has been unlinked to make way for it.
};

// Gives names to the uploads that are still OK, and sets their statuses. Returns any outage.
absl::Status Publish(const Context& context, Transport& transport, std::span<Upload> uploads);

// Stores and publishes items with distinct paths. Appends a status for each, unless it fails at
// once. Returns any outage.
absl::Status WriteWindow(const Context& context, std::span<const WriteItem> items,
                         std::vector<absl::Status>& statuses, OldFile old_file = OldFile::kRewrite);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_UPLOAD_H_
