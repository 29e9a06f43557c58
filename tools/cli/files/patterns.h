#ifndef KESTRELFS_TOOLS_CLI_FILES_PATTERNS_H_
#define KESTRELFS_TOOLS_CLI_FILES_PATTERNS_H_

#include "absl/status/status.h"
#include "kestrelfs/client.h"
#include "tools/cli/arguments.h"
#include "tools/cli/commands.h"

namespace kestrelfs::cli {

// Does for the cluster's paths what a shell does for local ones: it replaces each pattern by the
// paths that match it, sorted. A path that exists as it is written stays, as does one with no
// match.
absl::Status ExpandPatterns(const Client& client, Command command, Arguments& arguments);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_FILES_PATTERNS_H_
