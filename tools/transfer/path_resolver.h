#ifndef KESTRELFS_TOOLS_TRANSFER_PATH_RESOLVER_H_
#define KESTRELFS_TOOLS_TRANSFER_PATH_RESOLVER_H_

#include <string>
#include <string_view>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"

namespace kestrelfs::transfer {

// Decides where an archive's entries land, from their names and the archive's own symlinks. It asks
// no file system, so nothing can change between the check and the write. The importer owns it, and
// calls it from one thread.
class PathResolver {
 public:
  // A path below the destination with no ".", ".." or known symlink before its last name, or an
  // empty one for the destination itself. Leading slashes are dropped. An error says why there is
  // none.
  absl::StatusOr<std::string> Resolve(std::string_view name) const;

  // `path` comes from Resolve. An empty `target` says that it is no symlink any more.
  void SetSymlink(const std::string& path, std::string target);

  // Null if `path` is not a symlink.
  const std::string* TargetOf(const std::string& path) const;

 private:
  absl::Status Enter(std::string_view directories, std::string& path, int& hops) const;

  absl::flat_hash_map<std::string, std::string> symlinks_;
};

// What precedes the last name of a path from Resolve.
inline std::string_view DirectoryOf(std::string_view path) {
  const size_t slash = path.rfind('/');
  return path.substr(0, slash == std::string_view::npos ? 0 : slash);
}

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_PATH_RESOLVER_H_
