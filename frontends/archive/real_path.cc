#include "frontends/archive/real_path.h"

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "kestrelfs/error.h"

namespace kestrelfs::archive {

absl::StatusOr<std::string> RealPath(const Client& client, std::string_view path) {
  KFS_RETURN_IF_ERROR(Annotate(CheckPath(path), Quote(path)));
  std::string real = "/";
  std::string rest(path);
  for (int hops = 0; !rest.empty();) {
    const std::string name = rest.substr(0, rest.find('/'));
    rest.erase(0, name.size() + 1);
    if (name == "..") real = std::string(ParentPath(real));
    if (name.empty() || name == "." || name == "..") continue;
    std::string next = JoinPath(real, name);
    const absl::StatusOr<std::string> target = client.ReadLink(next);
    if (target.ok()) {
      if (++hops > kMaxSymlinkHops) return Annotate(Error(ELOOP), Quote(path));
      if (target->starts_with('/')) real = "/";
      rest = Cat(*target, "/", rest);
      continue;
    }
    if (ErrnoOf(target.status()) != EINVAL && ErrnoOf(target.status()) != ENOENT)
      return target.status();
    real = std::move(next);
  }
  return real;
}

}  // namespace kestrelfs::archive
