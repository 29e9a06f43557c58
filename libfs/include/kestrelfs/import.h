#ifndef KESTRELFS_IMPORT_H_
#define KESTRELFS_IMPORT_H_

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "kestrelfs/client.h"

namespace kestrelfs {

struct ImportCounts {
  uint64_t files = 0;
  uint64_t directories = 0;  // Below the source.
  uint64_t symlinks = 0;
  uint64_t bytes = 0;
  uint64_t skipped = 0;  // Devices, sockets and FIFOs.
};

// The callbacks run on the calling thread.
struct ImportOptions {
  // If given, the source is first walked once more to find the totals.
  std::function<void(const ImportCounts& done, const ImportCounts& total)> on_progress;
  std::function<void(const std::string& local_path)> on_skip;
};

// Copies the contents of a local folder into `destination`, which is made if missing. It keeps
// modes, the modification times of files and directories, symlinks and empty directories. Each file
// appears whole or not at all. Files of the same names are replaced, and others are left alone.
absl::StatusOr<ImportCounts> ImportFolder(const Client& client, const std::string& source,
                                          std::string_view destination,
                                          const ImportOptions& options = {});

}  // namespace kestrelfs

#endif  // KESTRELFS_IMPORT_H_
