// Asks the coordinator about snapshots.
#ifndef KESTRELFS_LIBFS_SNAPSHOTS_CATALOG_H_
#define KESTRELFS_LIBFS_SNAPSHOTS_CATALOG_H_

#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "libfs/namespace/context.h"

namespace kestrelfs::libfs {

// Where a snapshot's contents are.
std::string SnapshotPath(std::string_view name);

// By its name, or by that path. ENOENT unless the caller may see it.
absl::StatusOr<v1::Snapshot> FindSnapshot(const Context& context, std::string_view name);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_SNAPSHOTS_CATALOG_H_
