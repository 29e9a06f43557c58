// Finds the snapshots whose trees have a version's key.
//
// clang-format off
// Invariants:
//  - A directory counts as absent only if every MNode has said so, under this view's placement.
//  - In any doubt, a snapshot that spans a version holds it.
// clang-format on
#ifndef KESTRELFS_SERVER_BACKGROUND_HOLDER_FINDER_H_
#define KESTRELFS_SERVER_BACKGROUND_HOLDER_FINDER_H_

#include <cstdint>
#include <optional>
#include <set>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "common/rpc/cluster.h"
#include "common/threads/periodic.h"

namespace kestrelfs::server {

// It is for one page of versions, on the pruner's thread, and borrows the view.
class HolderFinder {
 public:
  explicit HolderFinder(const rpc::ClusterView& view) : view_(view) {}

  // The newest snapshot that needs the version, or 0. Nothing if that takes a Fetch first.
  std::optional<uint64_t> Find(const v1::Version& version);
  // Asks the MNodes where the directories are that Find has lacked. EBUSY if they cannot tell yet.
  absl::Status Fetch(Instant deadline, const StopSignal& stop);

 private:
  std::optional<bool> Holds(const v1::Snapshot& snapshot, const v1::Version& version);

  const rpc::ClusterView& view_;
  absl::flat_hash_map<uint64_t, std::vector<v1::Place>> places_;  // By directory.
  std::set<uint64_t> lacking_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_BACKGROUND_HOLDER_FINDER_H_
