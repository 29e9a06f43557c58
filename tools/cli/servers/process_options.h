#ifndef KESTRELFS_TOOLS_CLI_SERVERS_PROCESS_OPTIONS_H_
#define KESTRELFS_TOOLS_CLI_SERVERS_PROCESS_OPTIONS_H_

#include "tools/cli/arguments.h"
#include "tools/embedded/server_process.h"

namespace kestrelfs::cli {

inline embedded::ServerProcess::Options ProcessOptionsOf(const Arguments& arguments) {
  return {arguments.parent_pid, arguments.memory_mib * kMiB, arguments.tls,
          arguments.metrics,    arguments.insecure,          arguments.max_clients};
}

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_SERVERS_PROCESS_OPTIONS_H_
