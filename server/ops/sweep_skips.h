#ifndef KESTRELFS_SERVER_OPS_SWEEP_SKIPS_H_
#define KESTRELFS_SERVER_OPS_SWEEP_SKIPS_H_

#include <optional>
#include <string>
#include <vector>

#include "common/rules/cluster_layout.h"

namespace kestrelfs::server {

// Tells a migration's scan which keys it may pass over. A change of exceptions or pins concerns a
// few names in each directory, or a few directories. It lives on the stack of one scan, and borrows
// the layout.
class SweepSkips {
 public:
  SweepSkips(const rules::ClusterLayout& layout, uint32_t group);

  // The lowest encoded key above `key` that may leave the group, or nothing if that is the next.
  std::optional<std::string> After(KeyView key) const;

 private:
  const rules::ClusterLayout& layout_;
  bool any_may_leave_ = false;
  bool same_pins_ = false;
  std::vector<std::string> names_;  // Sorted: those that may leave from any directory.
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_OPS_SWEEP_SKIPS_H_
