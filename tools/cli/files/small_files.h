#ifndef KESTRELFS_TOOLS_CLI_FILES_SMALL_FILES_H_
#define KESTRELFS_TOOLS_CLI_FILES_SMALL_FILES_H_

#include <map>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "kestrelfs/client.h"

namespace kestrelfs::cli {

struct SmallFile {
  Buffer data;
  uint32_t mode = 0;
};

// Reads the small files among a command's paths ahead, a load at a time. It borrows both arguments.
class SmallFiles {
 public:
  SmallFiles(const Client& client, std::span<const std::string> paths)
      : client_(client), paths_(paths) {}

  // Ask for each index in turn. Without a value the caller opens the path itself, and so learns of
  // any error.
  std::optional<SmallFile> Take(size_t index);

 private:
  void ReadLoad();

  const Client& client_;
  const std::span<const std::string> paths_;
  std::vector<absl::StatusOr<FileInfo>> infos_;  // Of the paths from first_info_ on.
  size_t first_info_ = 0;
  size_t next_ = 0;  // The first path that no load has covered.
  std::map<size_t, SmallFile> load_;
};

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_FILES_SMALL_FILES_H_
