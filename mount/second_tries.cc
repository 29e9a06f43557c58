#include "mount/second_tries.h"

#include <algorithm>

#include "common/limits.h"

namespace kestrelfs::mount {

bool SecondTries::Marks::HasAnyOf(std::span<const Nodes::OldName> names) const {
  return std::ranges::find_first_of(old_names, names) != old_names.end();
}

void SecondTries::Expect(pid_t thread, Marks marks) {
  SystemCall call = SystemCall::Of(thread, /*await=*/true);
  const std::lock_guard lock(mutex_);
  if (expected_.size() >= kMaxMountCallers) expected_.clear();
  expected_[thread] = {std::move(marks), std::move(call)};
}

void SecondTries::Redirect(pid_t thread, const FileInfo* found) {
  const std::lock_guard lock(mutex_);
  const auto entry = expected_.find(thread);
  if (entry == expected_.end()) return;
  Expected& expected = entry->second;
  expected.walking &= found != nullptr;
  expected.marks.file = expected.walking && !found->is_directory() ? found->inode : 0;
}

SecondTries::Marks SecondTries::Take(pid_t thread) {
  std::unique_lock lock(mutex_);
  auto entry = expected_.extract(thread);
  if (!entry) return {};
  Expected& expected = entry.mapped();
  // All threads of other PID namespaces show as 0, and any of them may be making a second try.
  if (thread == 0) expected_[0] = {.marks = {0, expected.marks.old_names}, .walking = false};
  lock.unlock();
  return expected.call == SystemCall::Of(thread, /*await=*/true) ? expected.marks : Marks();
}

}  // namespace kestrelfs::mount
