#ifndef KESTRELFS_ADMIN_H_
#define KESTRELFS_ADMIN_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "kestrelfs/client.h"

namespace kestrelfs {

struct ReplicaStatus {
  std::string address;
  bool in_sync = false;
};

// Counters start from 0 with each primary, and leave out housekeeping and status requests.
struct MNodeStatus {
  uint32_t group = 0;
  std::string primary;
  std::vector<ReplicaStatus> replicas;
  absl::Status health;  // If this is an error, the rest is unknown.
  uint64_t inodes = 0;
  uint64_t ops = 0;
  uint64_t messages = 0;  // That carried those operations.
  uint64_t forwarded = 0;
  double busy_seconds = 0;
  uint64_t mutations = 0;
  uint64_t commits = 0;  // That carried those mutations.
  uint64_t directory_fetches = 0;
  uint64_t cached_directories = 0;
  uint64_t locks = 0;
  uint64_t pending_reclaim = 0;
  uint64_t used_bytes = 0;
  bool repaired = false;  // Whether it has made all the copies that it can.
};

struct StoreStatus {
  uint32_t id = 0;
  std::string address;
  absl::Status health;
  uint64_t used_bytes = 0;  // With the dead space that compaction has yet to give back.
  uint64_t live_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t blobs = 0;
  uint64_t damaged_blobs = 0;  // That the scrubber has found, and nothing has replaced yet.
  std::string host;
  bool lost = false;  // So long down that its copies no longer count.
  bool draining = false;
};

// Takes the files of one name out of placement by the name's hash.
struct PlacementException {
  std::string name;
  // With a group, all go there (an override). Without, they spread by their parents (path-walk).
  std::optional<uint32_t> group;
  bool automatic = false;  // The balancer's own.
};

struct MigrationStatus {
  uint32_t groups = 0;  // Once it is over.
  uint64_t swept_inodes = 0;
};

struct ClusterStatus {
  uint64_t map_version = 0;
  uint32_t replicas = 1;
  uint32_t copies = 1;
  std::string coordinator;
  std::vector<ReplicaStatus> coordinators;
  absl::Status coordinator_health;  // If this is an error, the map may be out of date.
  std::optional<MigrationStatus> migration;
  std::vector<MNodeStatus> mnodes;
  std::vector<StoreStatus> stores;
  std::vector<PlacementException> exceptions;
};

struct BalanceOptions {
  // No group should have more than 1/n + epsilon of the inodes. The cluster remembers it.
  std::optional<double> epsilon;
  bool dry_run = false;
};

struct BalanceReport {
  struct Change {
    PlacementException exception;
    bool removed = false;
    uint64_t inodes = 0;
  };

  double epsilon = 0;
  std::vector<Change> changes;
  // Inodes, by group. The second is an estimate.
  std::vector<uint64_t> before;
  std::vector<uint64_t> after;
};

struct FsckOptions {
  // Without this, blobs are only checked for their presence and size.
  bool read_data = true;
};

struct FsckReport {
  struct Problem {
    std::string path;
    std::string description;

    auto operator<=>(const Problem&) const = default;
  };

  static constexpr size_t kMaxProblems = 10000;

  uint64_t directories = 0;
  uint64_t files = 0;
  uint64_t symlinks = 0;
  uint64_t bytes = 0;
  std::vector<Problem> problems;  // The first kMaxProblems.
};

// Looks after a cluster. Thread-safe. All but Status need root or the account that runs the
// servers.
class Admin {
 public:
  explicit Admin(const Client& client) : context_(client.context_) {}

  // A server that does not answer has an error for its health.
  absl::StatusOr<ClusterStatus> Status() const;

  // These return once the files of that name have moved. A move that outlasts the timeout, or a
  // crash, still completes.
  absl::Status SetException(const PlacementException& exception) const;
  absl::Status RemoveException(std::string_view name) const;

  // These return once the work has started. Status shows when it is over.
  absl::Status StartResize(uint32_t groups) const;
  absl::StatusOr<BalanceReport> StartRebalance(const BalanceOptions& options = {}) const;
  absl::Status StartDrain(uint32_t store) const;

  // Checks every record against the others and every file against its checksums. It changes
  // nothing. A change in flight can look like a problem, so only what three passes all find is
  // reported; for a sure answer, stop the writers.
  absl::StatusOr<FsckReport> Fsck(const FsckOptions& options = {}) const;

 private:
  const std::shared_ptr<const libfs::Context> context_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_ADMIN_H_
