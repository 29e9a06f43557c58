#ifndef KESTRELFS_TOOLS_TRANSFER_EXPORT_H_
#define KESTRELFS_TOOLS_TRANSFER_EXPORT_H_

#include "libfs/namespace/tree_client.h"
#include "tools/transfer/sink.h"

namespace kestrelfs::transfer {

struct SendOptions : TransferOptions {
  Keep keep = Keep::kAll;
  // Gets each entry that cannot be read, special files too. Without it, the first ends the call,
  // and special files are skipped with a warning.
  OnFailure on_failure;
  bool without_bytes = false;  // Files go to Sink::Add, for a sink that clones them.
};

// The inode of the directory to export.
absl::StatusOr<uint64_t> FindDirectory(const Client& client, std::string_view path);
absl::StatusOr<TransferCounts> CountTree(const libfs::TreeClient& tree);

// Passes the contents of the top of `tree`, the directory `inode`, to `sink`, and finishes that.
absl::StatusOr<TransferCounts> SendTree(const libfs::TreeClient& tree, uint64_t inode, Sink& sink,
                                        const SendOptions& options);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_EXPORT_H_
