// `kestrelfs serve`, except that it dies by SIGKILL at a chosen step of a protocol.
//
//   crash_server FOLDER LISTEN PREFIX N
//
// Once ready, it counts the fault points whose names start with PREFIX, and at the Nth prints the
// name and dies.

#include <unistd.h>

#include <atomic>
#include <csignal>
#include <iostream>
#include <string>

#include "tools/embedded/embedded_cluster.h"

int main(int argc, char** argv) {
  if (argc != 5) return 2;
  const std::string prefix = argv[3];
  std::atomic<int> countdown = -1;
  const kestrelfs::FaultHook faults([&](std::string_view point) {
    if (!point.starts_with(prefix) || --countdown != 0) return;
    std::cout << point << std::endl;
    kill(getpid(), SIGKILL);
  });
  kestrelfs::rpc::ServerResources resources;
  const auto cluster = kestrelfs::embedded::EmbeddedCluster::Start(
      resources, {.folder = argv[1],
                  .listen = argv[2],
                  .reclaim_delay = std::chrono::seconds(2),
                  .faults = faults});
  if (!cluster.ok()) {
    std::cerr << cluster.status() << '\n';
    return 1;
  }
  countdown = std::stoi(argv[4]);
  std::cout << "ready kestrelfs://" << (*cluster)->address() << std::endl;
  for (;;) pause();
}
