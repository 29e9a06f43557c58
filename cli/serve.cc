#include <unistd.h>

#include <csignal>
#include <cstdio>

#include "cli/commands.h"
#include "cli/embedded_cluster.h"
#include "cli/output.h"
#include "common/status.h"
#include "common/strings.h"

namespace kestrelfs::cli {

absl::Status Serve(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  // Blocked before any thread starts, so that only the wait below takes them.
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGTERM);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  std::signal(SIGPIPE, SIG_IGN);
  // A file-size limit should fail one write, not end the cluster.
  std::signal(SIGXFSZ, SIG_IGN);

  const std::chrono::duration<double> reclaim_delay(arguments.reclaim_seconds);
  KFS_ASSIGN_OR_RETURN(const auto cluster,
                       EmbeddedCluster::Start(
                           {.folder = arguments.paths.front(),
                            .listen = arguments.listen,
                            .mnodes = arguments.mnodes,
                            .replica_bytes = arguments.directory_cache_mib * kMiB,
                            .merging = !arguments.no_merging,
                            .reclaim_delay = std::chrono::duration_cast<Duration>(reclaim_delay)}));
  PrintLine(Cat("ready kestrelfs://", cluster->address()));
  std::fflush(stdout);

  const timespec tick{.tv_sec = 0, .tv_nsec = 200'000'000};
  while (sigtimedwait(&signals, nullptr, &tick) < 0) {
    if (arguments.parent_pid != 0 && getppid() != arguments.parent_pid) break;
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
