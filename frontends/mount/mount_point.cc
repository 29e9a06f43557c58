#include "frontends/mount/mount_point.h"

#include <spawn.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <filesystem>
#include <fstream>

#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::mount {

namespace {

bool IsKestrelFsMount(const std::string& path) {
  const std::string escaped = absl::StrReplaceAll(
      path, {{"\\", "\\134"}, {" ", "\\040"}, {"\t", "\\011"}, {"\n", "\\012"}});
  std::ifstream mounts("/proc/self/mounts");
  std::string type;  // Of the topmost one.
  for (std::string line; std::getline(mounts, line);) {
    const std::vector<std::string> fields = absl::StrSplit(line, ' ');
    if (fields.size() > 2 && fields[1] == escaped) type = fields[2];
  }
  return type == "fuse.kestrelfs" || type == "kestrelfs";
}

// It must not look at the mount point itself, which may be dead.
std::string Absolute(const std::string& path) {
  std::error_code error;
  std::filesystem::path plain = std::filesystem::absolute(path, error).lexically_normal();
  const std::filesystem::path real = std::filesystem::canonical(path, error);
  if (!error) return real;
  if (!plain.has_filename()) plain = plain.parent_path();
  return std::filesystem::weakly_canonical(plain.parent_path(), error) / plain.filename();
}

}  // namespace

bool IsStale(const std::string& path) {
  struct statfs space;  // A stat could be answered from the kernel's cache.
  return IsKestrelFsMount(path) && statfs(path.c_str(), &space) != 0 &&
         (errno == ENOTCONN || errno == ECONNABORTED);
}

absl::Status DetachMount(const std::string& path) {
  if (umount2(path.c_str(), MNT_DETACH) == 0) return absl::OkStatus();
  absl::Status failure = SystemError(Cat("cannot unmount ", Quote(path)));
  if (ErrorNumber(failure) != EPERM) return failure;
  const std::array<const char*, 5> words = {"fusermount3", "-uz", "--", path.c_str(), nullptr};
  pid_t child = 0;
  int outcome = 0;
  const bool ran = posix_spawnp(&child, words[0], nullptr, nullptr,
                                const_cast<char**>(words.data()), environ) == 0 &&
                   waitpid(child, &outcome, 0) == child;
  return ran && outcome == 0 ? absl::OkStatus() : failure;
}

absl::StatusOr<std::string> PrepareMountPoint(const std::string& path) {
  const std::string absolute = Absolute(path);
  while (IsKestrelFsMount(absolute)) {
    if (!IsStale(absolute))
      return Error(EBUSY, Cat("KestrelFS is already mounted on ", Quote(path)));
    Log(Cat("unmounting the stale mount on ", Quote(absolute)));
    KFS_RETURN_IF_ERROR(DetachMount(absolute));
  }
  struct stat info;
  const std::string what = Cat("cannot mount on ", Quote(path));
  if (stat(absolute.c_str(), &info) != 0) return SystemError(what);
  if (!S_ISDIR(info.st_mode)) return Annotate(Error(ENOTDIR), what);
  return absolute;
}

}  // namespace kestrelfs::mount
