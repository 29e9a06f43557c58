// Who is loading a cluster, as `kestrelfs top` shows it.

#ifndef KESTRELFS_MONITOR_H_
#define KESTRELFS_MONITOR_H_

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"

namespace kestrelfs {

// What a client, a job or a user has had from all servers together.
struct ClientLoad {
  struct Amounts {
    double calls = 0;  // Operations on metadata.
    double blobs = 0;  // Read from data nodes, or written to them. Each copy counts.
    double read_bytes = 0;
    double written_bytes = 0;
    double delayed_seconds = 0;  // By its tokens' limits, summed over its messages.
  };

  // From a message's arrival to its last answer, in seconds, to within a factor of two.
  struct Latency {
    double median = 0;
    double p99 = 0;
  };

  uint32_t uid = 0;
  std::string job;
  std::string host;  // This and the next are only for a client. An old one has no pid.
  uint32_t pid = 0;
  bool others = false;  // It stands for all that the servers had no room to tell apart.
  uint64_t clients = 0;
  Amounts total;  // For as long as the servers have known it.
  Amounts per_second;
  std::optional<Latency> call_latency;
  std::optional<Latency> blob_latency;
};

// Estimated from the MNodes' samples, in operations a second.
struct SubtreeLoad {
  std::string path;
  double reads = 0;
  double writes = 0;
};

// Each list has the busiest first.
struct LoadView {
  double seconds = 0;  // That the rates and latencies cover.
  std::vector<ClientLoad> jobs;
  std::vector<ClientLoad> users;
  std::vector<ClientLoad> clients;
  std::vector<SubtreeLoad> subtrees;
  std::vector<std::string> missing;  // The servers that are not counted, each with the cause.
};

// Admin::NewMonitor makes one. It is for one thread.
class Monitor {
 public:
  virtual ~Monitor() = default;

  // Since the last call, or since it was made.
  virtual absl::StatusOr<LoadView> Next() = 0;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_MONITOR_H_
