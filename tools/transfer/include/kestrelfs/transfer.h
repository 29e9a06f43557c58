// Copying whole trees into and out of a cluster.
#ifndef KESTRELFS_TRANSFER_H_
#define KESTRELFS_TRANSFER_H_

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "kestrelfs/client.h"
#include "kestrelfs/progress.h"

namespace kestrelfs {

struct ImportOptions : TransferOptions {
  // The iconv name of the encoding of an archive's names, which are then stored as UTF-8. Without
  // it they keep their bytes. Names that a zip marks as UTF-8 are never converted.
  std::string encoding;
  // Compare a folder's files by their bytes, as an archive's always are, before leaving them out.
  bool compare = false;
};

// Copies the contents of a local folder, tar or zip into `destination`, which is made if missing.
// "-" is standard input. It keeps modes, modification times, symlinks, empty directories, hard
// links and extended attributes.
//
// Each file appears whole or not at all. One that is already there with the same size, mode, time
// and attributes is left alone, so a second run resumes the first. An entry that would land outside
// `destination`, or whose path is too long, is refused: the rest is imported, and the call then
// fails.
absl::StatusOr<TransferCounts> Import(const Client& client, const std::string& source,
                                      std::string_view destination,
                                      const ImportOptions& options = {});

// Copies the contents of the directory `source` out, in sorted order, and syncs them. A
// `destination` that ends in .tar, .tar.gz, .tgz, .tar.bz2, .tar.xz or .tar.zst is an archive,
// which appears whole or not at all. "-" is a tar on standard output, and anything else a folder.
// It keeps what Import does.
absl::StatusOr<TransferCounts> Export(const Client& client, std::string_view source,
                                      const std::string& destination,
                                      const TransferOptions& options = {});

}  // namespace kestrelfs

#endif  // KESTRELFS_TRANSFER_H_
