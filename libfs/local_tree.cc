#include "libfs/local_tree.h"

#include <dirent.h>
#include <fcntl.h>

#include <deque>
#include <memory>

#include "common/path.h"
#include "common/status.h"
#include "common/strings.h"

namespace kestrelfs::libfs {

absl::Status WalkLocalTree(
    const std::string& folder,
    absl::FunctionRef<absl::Status(const std::string&, const struct stat&)> visit) {
  for (std::deque<std::string> pending = {""}; !pending.empty(); pending.pop_front()) {
    const std::string& prefix = pending.front();
    const std::string path = JoinPath(folder, prefix);
    const std::unique_ptr<DIR, int (*)(DIR*)> directory(opendir(path.c_str()), closedir);
    if (directory == nullptr) return SystemError(Cat("cannot list ", Quote(path)));
    for (;;) {
      errno = 0;
      const dirent* entry = readdir(directory.get());
      if (entry == nullptr && errno != 0) return SystemError(Cat("cannot list ", Quote(path)));
      if (entry == nullptr) break;
      const std::string_view name = entry->d_name;
      if (name == "." || name == "..") continue;
      struct stat info;
      if (fstatat(dirfd(directory.get()), entry->d_name, &info, AT_SYMLINK_NOFOLLOW) != 0) {
        return SystemError(Cat("cannot read ", Quote(JoinPath(path, name))));
      }
      KFS_RETURN_IF_ERROR(visit(Cat(prefix, name), info));
      if (S_ISDIR(info.st_mode)) pending.push_back(Cat(prefix, name, "/"));
    }
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::libfs
