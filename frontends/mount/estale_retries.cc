#include "frontends/mount/estale_retries.h"

#include <algorithm>

#include "common/base/limits.h"

namespace kestrelfs::mount {

bool EstaleRetries::Marks::HasAnyOf(std::span<const NodeTable::OldName> names) const {
  return std::ranges::find_first_of(old_names, names) != old_names.end();
}

void EstaleRetries::Expect(const Asker& asker, Marks marks) {
  SystemCall call = SystemCall::Of(asker.thread, /*await=*/true);
  const MutexLock lock(mutex_);
  if (expected_.size() >= kMaxMountCallers) expected_.clear();
  if (of_unseen_.size() >= kMaxMountCallers) of_unseen_.clear();
  if (asker.thread == 0)
    of_unseen_[{asker.node, std::string(asker.name)}] = std::exchange(marks.old_names, {});
  expected_[asker.thread] = {std::move(marks), std::move(call)};
}

void EstaleRetries::Redirect(pid_t thread, const FileInfo* found) {
  const MutexLock lock(mutex_);
  const auto entry = expected_.find(thread);
  if (entry == expected_.end()) return;
  Expected& expected = entry->second;
  expected.walking &= found != nullptr;
  expected.marks.file = expected.walking && !found->is_directory() ? found->inode : 0;
}

EstaleRetries::Marks EstaleRetries::Take(const Asker& asker) {
  Expected expected;
  MutexLock lock(mutex_);
  auto entry = expected_.extract(asker.thread);
  if (entry) expected = std::move(entry.mapped());
  expected.marks.told = !entry.empty();
  if (asker.thread == 0) {
    if (auto own = of_unseen_.extract(std::pair(asker.node, std::string(asker.name))))
      expected.marks.old_names = std::move(own.mapped());
  }
  lock.Unlock();
  if (entry && expected.call != SystemCall::Of(asker.thread, /*await=*/true)) return {};
  return expected.marks;
}

}  // namespace kestrelfs::mount
