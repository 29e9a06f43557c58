// How snapshots and their directory look to callers.
#ifndef KESTRELFS_SERVER_OPS_SNAPSHOT_VIEW_H_
#define KESTRELFS_SERVER_OPS_SNAPSHOT_VIEW_H_

#include <sys/stat.h>

#include "server/ops/op_context.h"

namespace kestrelfs::server {

inline constexpr uint32_t kSnapshotsMode = S_IFDIR | 0555;

// The inode of "/.snapshots".
v1::Inode SnapshotsDirectory(const v1::Catalog& catalog);

// Gives a stored inode the id that it has in the snapshot.
void ShowInode(const v1::Snapshot& snapshot, v1::Inode& inode);

// This MNode's part of the attributes of a directory, as callers see that. It waits while the parts
// would not add up. `snapshot` is null for a live one.
absl::StatusOr<v1::Delta> ShareOfDirectory(OpContext& context, const v1::Snapshot* snapshot,
                                           uint64_t directory);

// Starts a listing or an answer with a delta, by which the caller checks that the MNodes agree.
v1::Listing& StartListing(OpContext& context, uint64_t directory);

// Adds an item. A damaged record, which is null, is listed by name alone. It may change `inode`.
void AddItem(std::string_view name, v1::Inode* inode, const v1::Snapshot* snapshot, bool with_inode,
             v1::Listing& listing);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_OPS_SNAPSHOT_VIEW_H_
