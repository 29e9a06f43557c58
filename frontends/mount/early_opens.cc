#include "frontends/mount/early_opens.h"

#include "common/base/limits.h"
#include "frontends/mount/proc.h"

namespace kestrelfs::mount {

bool EarlyOpens::IsOpening(pid_t thread) {
  if (guesses_left_ <= 0) return false;
  --guesses_left_;
  return SystemCall::Of(thread, /*await=*/false).OpensToRead();
}

void EarlyOpens::Put(pid_t thread, std::unique_ptr<File> file) {
  const MutexLock lock(mutex_);
  files_.erase(thread);
  // Threads of another PID namespace all show as 0.
  if (file != nullptr && thread != 0 && files_.size() < kMaxMountCallers)
    files_[thread] = {std::move(file), Now() + std::chrono::seconds(1)};
}

std::unique_ptr<File> EarlyOpens::Take(pid_t thread, uint64_t inode) {
  guesses_left_ = 32;
  const MutexLock lock(mutex_);
  auto found = files_.extract(thread);
  if (!found || found.mapped().expiry < Now()) return nullptr;
  return found.mapped().file->opened_as().inode == inode ? std::move(found.mapped().file) : nullptr;
}

void EarlyOpens::Expire() {
  const MutexLock lock(mutex_);
  std::erase_if(files_, [](const auto& early) { return early.second.expiry < Now(); });
}

}  // namespace kestrelfs::mount
