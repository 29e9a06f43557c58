#ifndef KESTRELFS_LIBFS_TRANSFER_SINK_H_
#define KESTRELFS_LIBFS_TRANSFER_SINK_H_

#include <memory>
#include <string>

#include "libfs/transfer/entry.h"

namespace kestrelfs::transfer {

// What an export writes to. Entries come depth first, each directory before its contents.
class Sink {
 public:
  // Before Finish, it leaves no file half written.
  virtual ~Sink() = default;

  // For a directory or a symlink.
  virtual absl::Status Add(const Entry& entry) = 0;

  // `fill` passes exactly the entry's size to its argument, in pieces.
  using Write = std::function<absl::Status(std::string_view)>;
  virtual absl::Status AddFile(const Entry& entry,
                               const std::function<absl::Status(const Write&)>& fill) = 0;

  // Makes it all durable.
  virtual absl::Status Finish() = 0;
};

absl::StatusOr<std::unique_ptr<Sink>> MakeFolderSink(const std::string& folder);

// Null if `path` is not the name of a tar.
absl::StatusOr<std::unique_ptr<Sink>> MakeTarSink(const std::string& path);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_LIBFS_TRANSFER_SINK_H_
