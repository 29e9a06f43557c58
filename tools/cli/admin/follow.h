#ifndef KESTRELFS_TOOLS_CLI_ADMIN_FOLLOW_H_
#define KESTRELFS_TOOLS_CLI_ADMIN_FOLLOW_H_

#include <functional>

#include "kestrelfs/admin.h"
#include "tools/cli/commands.h"

namespace kestrelfs::cli {

// Asks `pending` what is still going on, until that is nothing. A failover may come in between.
absl::Status Follow(const Invocation& invocation,
                    const std::function<std::string(const ClusterStatus&)>& pending);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_ADMIN_FOLLOW_H_
