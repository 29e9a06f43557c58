#ifndef KESTRELFS_TOOLS_CLI_ADMIN_STATUS_WATCH_H_
#define KESTRELFS_TOOLS_CLI_ADMIN_STATUS_WATCH_H_

#include "kestrelfs/admin.h"
#include "tools/cli/arguments.h"

namespace kestrelfs::cli {

// Prints each group's load since the last look, again and again.
absl::Status WatchStatus(const Admin& admin, const Arguments& arguments);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_ADMIN_STATUS_WATCH_H_
