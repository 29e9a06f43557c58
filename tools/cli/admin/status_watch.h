#ifndef KESTRELFS_CLI_STATUS_WATCH_H_
#define KESTRELFS_CLI_STATUS_WATCH_H_

#include "cli/arguments.h"
#include "kestrelfs/admin.h"

namespace kestrelfs::cli {

// Prints each group's load since the last look, again and again.
absl::Status WatchStatus(const Admin& admin, const Arguments& arguments);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_CLI_STATUS_WATCH_H_
