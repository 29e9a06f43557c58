#include "mount/second_tries.h"

#include "common/limits.h"

namespace kestrelfs::mount {

void SecondTries::Expect(pid_t thread, uint64_t node) {
  const std::lock_guard lock(mutex_);
  if (nodes_.size() >= kMaxMountCallers) nodes_.clear();
  nodes_[thread] = node;
}

void SecondTries::Redirect(pid_t thread, uint64_t node) {
  const std::lock_guard lock(mutex_);
  const auto found = nodes_.find(thread);
  if (found == nodes_.end()) return;
  found->second = node;
  if (node == 0) nodes_.erase(found);
}

bool SecondTries::Take(pid_t thread, uint64_t node) {
  const std::lock_guard lock(mutex_);
  const auto expected = nodes_.extract(thread);
  return expected && expected.mapped() == node;
}

}  // namespace kestrelfs::mount
