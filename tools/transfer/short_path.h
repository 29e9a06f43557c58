#ifndef KESTRELFS_TOOLS_TRANSFER_SHORT_PATH_H_
#define KESTRELFS_TOOLS_TRANSFER_SHORT_PATH_H_

#include <fcntl.h>

#include <memory>
#include <string>

#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::transfer {

// A local path of any length, in a form that Linux takes for as long as this object lives. A long
// one starts from a folder on its way, which is held open. It leaves room for a PendingName.
class ShortPath {
 public:
  static absl::StatusOr<ShortPath> Of(std::string path) {
    constexpr size_t kLongest = kMaxPathBytes - 64;
    ShortPath shortened;
    while (path.size() > kLongest) {
      const size_t slash = path.find('/', kMaxPathBytes / 2);
      if (slash > kLongest) break;  // No name is that long.
      KFS_ASSIGN_OR_RETURN(LocalFile folder,
                           LocalFile::Open(path.substr(0, slash), O_PATH | O_DIRECTORY));
      path = Cat("/proc/self/fd/", folder.fd(), path.substr(slash));
      shortened.folder_ = std::make_unique<LocalFile>(std::move(folder));
    }
    shortened.path_ = std::move(path);
    return shortened;
  }

  const std::string& text() const { return path_; }

 private:
  ShortPath() = default;

  std::unique_ptr<LocalFile> folder_;
  std::string path_;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_SHORT_PATH_H_
