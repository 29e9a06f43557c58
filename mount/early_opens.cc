#include "mount/early_opens.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cstdio>

#include "common/limits.h"
#include "common/local_file.h"
#include "common/strings.h"

namespace kestrelfs::mount {

bool EarlyOpens::IsOpening(pid_t thread) {
  if (guesses_left_ <= 0) return false;
  --guesses_left_;
  std::array<char, 128> text{};  // The call's number, and then its arguments.
  const absl::StatusOr<LocalFile> call =
      LocalFile::Open(Cat("/proc/", thread, "/syscall"), O_RDONLY);
  long number = 0;
  unsigned flags = 0;
  return call.ok() && read(call->fd(), text.data(), text.size() - 1) > 0 &&
         std::sscanf(text.data(), "%ld %*s %*s %x", &number, &flags) == 2 && number == SYS_openat &&
         (flags & (O_ACCMODE | O_CREAT | O_TRUNC | O_DIRECTORY | O_PATH)) == O_RDONLY;
}

void EarlyOpens::Put(pid_t thread, std::unique_ptr<File> file) {
  const std::lock_guard lock(mutex_);
  files_.erase(thread);
  // Threads of another PID namespace all show as 0.
  if (file != nullptr && thread != 0 && files_.size() < kMaxMountCallers)
    files_[thread] = {std::move(file), Now() + std::chrono::seconds(1)};
}

std::unique_ptr<File> EarlyOpens::Take(pid_t thread, uint64_t inode) {
  guesses_left_ = 32;
  const std::lock_guard lock(mutex_);
  auto found = files_.extract(thread);
  if (!found || found.mapped().expiry < Now()) return nullptr;
  return found.mapped().file->opened_as().inode == inode ? std::move(found.mapped().file) : nullptr;
}

void EarlyOpens::Expire() {
  const std::lock_guard lock(mutex_);
  std::erase_if(files_, [](const auto& early) { return early.second.expiry < Now(); });
}

}  // namespace kestrelfs::mount
