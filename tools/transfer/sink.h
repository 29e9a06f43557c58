#ifndef KESTRELFS_TOOLS_TRANSFER_SINK_H_
#define KESTRELFS_TOOLS_TRANSFER_SINK_H_

#include <memory>
#include <string>

#include "libfs/namespace/tree_client.h"
#include "tools/transfer/entry.h"

namespace kestrelfs::transfer {

// What an export or a copy writes to, from one thread. Each directory comes before its contents,
// and with Keep::kAll the entries come depth first.
class Sink {
 public:
  // Before Finish, it leaves no file half written.
  virtual ~Sink() = default;

  // For a directory, a symlink or a hard link.
  virtual absl::Status Add(const Entry& entry) = 0;

  // `fill` passes exactly the entry's size to its argument, in pieces.
  using Write = std::function<absl::Status(std::string_view)>;
  using Fill = std::function<absl::Status(const Write&)>;
  virtual absl::Status AddFile(const Entry& entry, const Fill& fill) = 0;

  // Makes it all durable.
  virtual absl::Status Finish() = 0;
};

// `warn` may be null. It hears of the attributes and hard links that the folder cannot hold.
using Warn = std::function<void(const std::string&)>;
absl::StatusOr<std::unique_ptr<Sink>> MakeFolderSink(const std::string& folder, Keep keep,
                                                     Warn warn);

// Fills the directory `top` with Keep::kContents. A file that is there gets new bytes, as by
// Client::WriteFile. A symlink that stands for a directory is followed, if `check_linked` is null
// or accepts its path. With `clone_from`, Add takes files too, and clones them from that tree. It
// and `client` must outlive the sink.
using CheckDirectory = std::function<absl::Status(const std::string& path)>;
std::unique_ptr<Sink> MakeClusterSink(const Client& client, const std::string& top,
                                      OnFailure on_failure, CheckDirectory check_linked,
                                      const libfs::TreeClient* clone_from = nullptr);

// Null if `path` is not the name of a tar.
absl::StatusOr<std::unique_ptr<Sink>> MakeTarSink(const std::string& path);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_SINK_H_
