#include "tools/cli/descriptors.h"

#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <utility>

namespace kestrelfs::cli {

namespace {

// Descriptors are given out lowest first, so one this high means that all below it are in use.
std::atomic<rlim_t> first_kept_for_files = RLIM_INFINITY;

}  // namespace

void RaiseDescriptorLimit() {
  rlimit limit;
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  if (setrlimit(RLIMIT_NOFILE, &limit) == 0)
    first_kept_for_files = limit.rlim_cur - std::min<rlim_t>(limit.rlim_cur / 8, 1024);
}

}  // namespace kestrelfs::cli

// Takes the place of the C library's, because gRPC offers no say in what it accepts. It takes
// connections until no descriptor is left for a commit, and Debian's then stops listening for good.
// A caller that is dropped here tries again, and is told why once it gets through.
// NOLINTNEXTLINE(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
extern "C" int accept4(int listener, sockaddr* peer, socklen_t* size, int flags) {
  for (;;) {
    const auto fd = static_cast<int>(syscall(SYS_accept4, listener, peer, size, flags));
    if (fd < 0 && (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM))
      errno = EAGAIN;
    if (std::cmp_less(fd, kestrelfs::cli::first_kept_for_files.load())) return fd;
    close(fd);
  }
}
