#include "tools/transfer/path_resolver.h"

#include <vector>

#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::transfer {

namespace {

std::vector<absl::string_view> NamesIn(std::string_view path) {
  return absl::StrSplit(ToAbsl(path), '/',
                        [](absl::string_view name) { return !name.empty() && name != "."; });
}

std::string Below(const std::string& directory, absl::string_view name) {
  return Cat(directory, directory.empty() ? "" : "/", name);
}

absl::Status Escapes() { return Error(EXDEV, "it would land outside the destination"); }

}  // namespace

absl::StatusOr<std::string> PathResolver::Resolve(std::string_view name) const {
  if (name.size() >= kMaxPathBytes) return Error(ENAMETOOLONG);
  std::vector<absl::string_view> names = NamesIn(name);
  if (names.empty()) return "";
  for (const absl::string_view part : names) {
    if (part.size() > kMaxNameBytes) return Error(ENAMETOOLONG);
    if (part == "..") return Error(EXDEV, "its '..' could lead outside the destination");
  }
  if (symlinks_.empty()) return absl::StrJoin(names, "/");
  std::string directory;
  int hops = 0;
  KFS_RETURN_IF_ERROR(Enter(absl::StrJoin(names.begin(), names.end() - 1, "/"), directory, hops));
  return Below(directory, names.back());
}

absl::Status PathResolver::Enter(std::string_view directories, std::string& path, int& hops) const {
  for (const absl::string_view name : NamesIn(directories)) {
    if (name == "..") {
      if (path.empty()) return Escapes();
      path.resize(DirectoryOf(path).size());
    } else if (const std::string* target = TargetOf(Below(path, name))) {
      if (target->starts_with('/')) return Escapes();
      if (++hops > kMaxSymlinkHops) return Error(ELOOP);
      KFS_RETURN_IF_ERROR(Enter(*target, path, hops));
    } else {
      path = Below(path, name);
    }
  }
  return absl::OkStatus();
}

void PathResolver::SetSymlink(const std::string& path, std::string target) {
  if (target.empty()) {
    symlinks_.erase(path);
  } else {
    symlinks_[path] = std::move(target);
  }
}

const std::string* PathResolver::TargetOf(const std::string& path) const {
  const auto found = symlinks_.find(path);
  return found == symlinks_.end() ? nullptr : &found->second;
}

}  // namespace kestrelfs::transfer
