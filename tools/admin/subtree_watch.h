#ifndef KESTRELFS_TOOLS_ADMIN_SUBTREE_WATCH_H_
#define KESTRELFS_TOOLS_ADMIN_SUBTREE_WATCH_H_

#include <map>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "kestrelfs/monitor.h"
#include "libfs/namespace/context.h"
#include "tools/balance/directory_tree.h"

namespace kestrelfs::libfs {

// Finds the busiest subtrees in the MNodes' newest samples. It is for one thread.
class SubtreeWatch {
 public:
  explicit SubtreeWatch(const Context& context) : context_(context.As({})) {}

  // Since the last call, which was `seconds` ago. The first, with 0, gives nothing.
  absl::StatusOr<std::vector<SubtreeLoad>> Next(double seconds);

 private:
  using Counts = std::map<uint64_t, SubtreeLoad>;  // By directory.

  absl::StatusOr<Counts> TakeSamples();
  absl::Status LearnDirectories(const Counts& counts);

  const std::shared_ptr<const Context> context_;
  std::map<uint32_t, int64_t> newest_ns_;  // By group.
  DirectoryTree tree_;
  Instant next_scan_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_ADMIN_SUBTREE_WATCH_H_
