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

// Counters start from 0 when a server starts, and leave out housekeeping and status requests.
struct MNodeStatus {
  uint32_t group = 0;
  std::string primary;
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
};

struct StoreStatus {
  uint32_t id = 0;
  std::string address;
  absl::Status health;
  uint64_t used_bytes = 0;  // With the dead space that compaction has yet to give back.
  uint64_t live_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t blobs = 0;
};

// Takes the files of one name out of placement by the name's hash.
struct PlacementException {
  std::string name;
  // With a group, all go there (an override). Without, they spread by their parents (path-walk).
  std::optional<uint32_t> group;
};

struct ClusterStatus {
  uint64_t map_version = 0;
  std::vector<MNodeStatus> mnodes;
  std::vector<StoreStatus> stores;
  std::vector<PlacementException> exceptions;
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

  // These return once the files of that name have moved. Until then, listings and operations on
  // the name wait. A move that outlasts the timeout, or a crash, still completes.
  absl::Status SetException(const PlacementException& exception) const;
  absl::Status RemoveException(std::string_view name) const;

  // Checks every record against the others and every file against its checksums. It changes
  // nothing. A change in flight can look like a problem, so only what three passes all find is
  // reported; for a sure answer, stop the writers.
  absl::StatusOr<FsckReport> Fsck(const FsckOptions& options = {}) const;

 private:
  const std::shared_ptr<const libfs::Context> context_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_ADMIN_H_
