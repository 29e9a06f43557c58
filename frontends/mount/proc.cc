#include "frontends/mount/proc.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <thread>

#include "common/base/local_file.h"
#include "common/base/strings.h"

namespace kestrelfs::mount {

namespace {

// The numbers of fchmodat2, setxattrat and removexattrat are the same on all machines.
constexpr std::initializer_list<long> kChangesByPath = {
    SYS_fchmodat,     SYS_fchownat, SYS_truncate, SYS_setxattr, SYS_lsetxattr, SYS_removexattr,
    SYS_lremovexattr, 452,          463,          466,
#ifdef SYS_chmod
    SYS_chmod,        SYS_chown,    SYS_lchown,   SYS_utime,    SYS_utimes,    SYS_futimesat,
#endif
};

constexpr std::initializer_list<long> kMakesName = {
    SYS_mkdirat, SYS_mknodat, SYS_symlinkat, SYS_linkat, SYS_bind,
#ifdef SYS_mkdir
    SYS_mkdir,   SYS_mknod,   SYS_symlink,   SYS_link,
#endif
};

}  // namespace

bool IsInProc(pid_t thread) {
  static const bool proc_is_ours = [] {
    std::array<char, 32> self{};
    return readlink("/proc/self", self.data(), self.size() - 1) > 0 && self.data() == Cat(getpid());
  }();
  return thread != 0 && proc_is_ours;
}

SystemCall SystemCall::Of(pid_t thread, bool await) {
  SystemCall call;
  for (int tries = await ? 1000 : 1; tries > 0 && IsInProc(thread); --tries) {
    std::array<char, 256> text{};
    const absl::StatusOr<LocalFile> file =
        LocalFile::Open(Cat("/proc/", thread, "/syscall"), O_RDONLY);
    if (!file.ok() || read(file->fd(), text.data(), text.size() - 1) <= 0) break;
    if (!std::string_view(text.data()).starts_with("running")) {
      call.text_ = text.data();
      break;
    }
    if (await) std::this_thread::sleep_for(std::chrono::microseconds(200));
  }
  return call;
}

bool SystemCall::OpensToRead() const {
  long number = 0;
  unsigned flags = 0;
  return std::sscanf(text_.c_str(), "%ld %*s %*s %x", &number, &flags) == 2 &&
         number == SYS_openat &&
         (flags & (O_ACCMODE | O_CREAT | O_TRUNC | O_DIRECTORY | O_PATH)) == O_RDONLY;
}

bool SystemCall::RetriesAnyLookup() const {
  long number = 0;
  return std::sscanf(text_.c_str(), "%ld", &number) == 1 &&
         std::ranges::count(kMakesName, number) == 0;
}

bool SystemCall::ChangesAttributesByPath() const {
  long number = 0;
  unsigned long second = 0;
  if (std::sscanf(text_.c_str(), "%ld %*s %lx", &number, &second) != 2) return false;
  // Without a path, it is futimens.
  return number == SYS_utimensat ? second != 0 : std::ranges::count(kChangesByPath, number) > 0;
}

}  // namespace kestrelfs::mount
