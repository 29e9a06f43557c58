#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/cli/commands.h"
#include "tools/cli/servers/process_options.h"
#include "tools/embedded/embedded_cluster.h"
#include "tools/embedded/server_process.h"

namespace kestrelfs::cli {

absl::Status Serve(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(const auto process, embedded::ServerProcess::Start(
                                               ProcessOptionsOf(arguments), arguments.listen));
  KFS_ASSIGN_OR_RETURN(
      const auto cluster,
      embedded::EmbeddedCluster::Start(process->resources(),
                                       {.folder = arguments.paths.front(),
                                        .listen = arguments.listen,
                                        .insecure = arguments.insecure,
                                        .mnodes = arguments.mnodes,
                                        .replica_bytes = arguments.directory_cache_mib * kMiB,
                                        .merging = !arguments.no_merging,
                                        .reclaim_delay = FromSeconds(arguments.reclaim_seconds),
                                        .balance_interval = FromSeconds(arguments.balance_seconds),
                                        .storage = arguments.storage,
                                        .cache_bytes = arguments.cache_bytes,
                                        .statistics = !arguments.no_statistics}));
  return process->Run(Cat("kestrelfs://", cluster->address()), [] { return absl::OkStatus(); });
}

}  // namespace kestrelfs::cli
