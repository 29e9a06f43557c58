#include <filesystem>
#include <functional>

#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/cli/commands.h"
#include "tools/cli/servers/balance_planner.h"
#include "tools/cli/servers/process_options.h"
#include "tools/cli/servers/recovery.h"
#include "tools/embedded/embedded_cluster.h"
#include "tools/embedded/server_process.h"

namespace kestrelfs::cli {

absl::Status Serve(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(const auto process, embedded::ServerProcess::Start(
                                               ProcessOptionsOf(arguments), arguments.listen));
  KFS_ASSIGN_OR_RETURN(const uint64_t recovered, VolumeToRecover(arguments));
  const std::string& folder = arguments.paths.front();
  if (std::error_code ignored;
      kv::Database::Exists(folder) || std::filesystem::exists(folder + "/etcd-urls", ignored))
    return Error(EINVAL,
                 Cat(Quote(folder),
                     " is the folder of a cluster's node or role, and holds no whole volume"));
  if (!kv::Database::Exists(folder + "/volume") && recovered == 0) {
    Log(Cat(Quote(folder), " has no volume, so this makes a new, empty one",
            arguments.storage.empty() ? "" : "; --recover would bring one back from the bucket"));
  }
  KFS_ASSIGN_OR_RETURN(const auto cluster,
                       embedded::EmbeddedCluster::Start(
                           process->resources(),
                           {.folder = arguments.paths.front(),
                            .listen = arguments.listen,
                            .insecure = arguments.insecure,
                            .mnodes = arguments.mnodes,
                            .replica_bytes = arguments.directory_cache_mib * kMiB,
                            .merging = !arguments.no_merging,
                            .prefix_cache = !arguments.no_prefix_cache,
                            .exclusive_parents = arguments.exclusive_parents,
                            .reclaim_delay = FromSeconds(arguments.reclaim_seconds),
                            .balance_interval = FromSeconds(arguments.balance_seconds),
                            .storage = arguments.storage,
                            .cache_bytes = arguments.cache_bytes,
                            .statistics = !arguments.no_statistics,
                            .advertise = arguments.advertise,
                            .disks = arguments.disks,
                            .recover = recovered,
                            .backup_agent = std::bind_front(
                                ActOnMetadata, std::cref(process->resources().authority)),
                            .balance_planners = std::bind_front(
                                NewBalancePlanner, std::cref(process->resources().authority))}));
  if (recovered != 0 && !process->Await([&] { return !cluster->IsRecovering(); }))
    return absl::OkStatus();
  return process->Run(Cat("kestrelfs://", cluster->address()), [] { return absl::OkStatus(); });
}

}  // namespace kestrelfs::cli
