#include "frontends/mount/handshake.h"

#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::mount {

namespace {

// libfuse answers right after it has called `init`, on the same thread.
thread_local uint32_t missing_init_flags = 0;

ssize_t WriteToKernel(int fd, iovec* parts, int count, void*) {
  const uint32_t missing = std::exchange(missing_init_flags, 0);
  if (missing != 0 && count == 2 && parts[1].iov_len >= FUSE_COMPAT_22_INIT_OUT_SIZE)
    static_cast<fuse_init_out*>(parts[1].iov_base)->flags |= missing;
  return writev(fd, parts, count);
}

ssize_t ReadFromKernel(int fd, void* buffer, size_t size, void*) { return read(fd, buffer, size); }

}  // namespace

void ChooseFeatures(void*, fuse_conn_info* connection) {
  connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                                             FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_PARALLEL_DIROPS);
  // Reads then reach LibFS in order, which is how its read-ahead knows to grow.
  connection->want &= ~(FUSE_CAP_ASYNC_READ | FUSE_CAP_READDIRPLUS_AUTO | FUSE_CAP_HANDLE_KILLPRIV |
                        FUSE_CAP_SPLICE_READ);
  connection->max_background = kMaxMountThreads;
  connection->time_gran = 1;
  if ((connection->want & FUSE_CAP_PARALLEL_DIROPS) != 0) missing_init_flags = FUSE_PARALLEL_DIROPS;
}

absl::Status AllowParallelLookups(fuse_session* session) {
  const fuse_custom_io io{.writev = WriteToKernel, .read = ReadFromKernel};
  const int outcome = fuse_session_custom_io(session, &io, fuse_session_fd(session));
  return outcome == 0 ? absl::OkStatus() : Annotate(Error(-outcome), "cannot set up FUSE");
}

}  // namespace kestrelfs::mount
