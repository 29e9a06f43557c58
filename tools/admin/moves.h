#ifndef KESTRELFS_TOOLS_ADMIN_MOVES_H_
#define KESTRELFS_TOOLS_ADMIN_MOVES_H_

#include <span>

#include "absl/status/statusor.h"
#include "kestrelfs/balance.h"
#include "libfs/namespace/context.h"
#include "proto/placement.pb.h"

namespace kestrelfs::libfs {

// Looks up the moves' paths, and lists the directories of each new pin. `root` must act as root.
absl::StatusOr<v1::MigrateOp> MigrateOpFor(const Context& root, std::span<const Move> moves,
                                           bool by_policy);

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_ADMIN_MOVES_H_
