#include "frontends/mount/fuse.h"

#include <array>

#include "absl/strings/str_join.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "kestrelfs/error.h"

namespace kestrelfs::mount {

absl::StatusOr<SessionPtr> NewSession(const fuse_lowlevel_ops& table,
                                      std::vector<std::string> flags, void* volume) {
  flags.insert(flags.end(), {"default_permissions", "subtype=kestrelfs"});
  std::string joined = Cat("-o", absl::StrJoin(flags, ","));
  std::string program = "kestrelfs";
  std::array words = {program.data(), joined.data()};
  fuse_args arguments = FUSE_ARGS_INIT(static_cast<int>(words.size()), words.data());
  SessionPtr session(fuse_session_new(&arguments, &table, sizeof table, volume),
                     fuse_session_destroy);
  fuse_opt_free_args(&arguments);
  if (session == nullptr) return Error(EINVAL, "FUSE refuses these mount options");
  return session;
}

void Reply(fuse_req_t request, const absl::Status& status) {
  int error = ErrnoOf(status);
  switch (error) {
    case EBADMSG:
    case ECONNREFUSED:
    case ECONNRESET:
    case EHOSTUNREACH:
    case EIO:
    case ENETUNREACH:
    case ENOSYS:  // The kernel would never ask again.
    case EPIPE:
    case EPROTO:
    case ETIMEDOUT:
      fuse_log(FUSE_LOG_ERR, "%s\n", CauseOf(status).c_str());
      error = EIO;
      break;
    default:
      break;
  }
  fuse_reply_err(request, error);
}

struct stat StatOf(const FileInfo& info) {
  struct stat result {};
  result.st_ino = info.inode;
  result.st_mode = info.mode;
  result.st_nlink = info.nlink;
  result.st_uid = info.uid;
  result.st_gid = info.gid;
  result.st_rdev = info.rdev;
  result.st_size = static_cast<off_t>(info.size);
  result.st_blksize = 128 * kKiB;
  result.st_blocks = static_cast<blkcnt_t>((info.size - info.holes + 511) / 512);
  result.st_atim = ToTimespec(Duration(info.atime_ns));
  result.st_mtim = ToTimespec(Duration(info.mtime_ns));
  result.st_ctim = ToTimespec(Duration(info.ctime_ns));
  return result;
}

}  // namespace kestrelfs::mount
