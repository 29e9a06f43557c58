// Copying whole trees into and out of a cluster.
#ifndef KESTRELFS_TRANSFER_H_
#define KESTRELFS_TRANSFER_H_

#include <cstdint>
#include <functional>
#include <optional>
#include <span>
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
  // Turn each tar or zip among the sources into a directory, named as it is without its suffix.
  bool extract = false;
  // Leave the bytes in their bucket, from which the data nodes fetch them. It takes an admin token.
  bool link = false;
  // Delete what no source has, once all of them have been read.
  bool mirror = false;
  // Change nothing, and only count.
  bool dry_run = false;
  // Requests to a bucket at a time. With 1, it is also listed in a single pass.
  size_t jobs = kDefaultTransferJobs;
  // Gets each path that `mirror` deletes, or in a dry run would.
  std::function<void(const std::string&)> on_delete;
};

struct BucketExportOptions : TransferOptions {
  // Also replace objects under a prefix that files were linked to, whose links then fail.
  bool force = false;
  size_t jobs = kDefaultTransferJobs;
};

// Copies the contents of a local folder, tar or zip, or the objects below s3://BUCKET/PREFIX, into
// `destination`, which is made if missing. "-" is standard input. It keeps modes, modification
// times, symlinks, empty directories, hard links and extended attributes.
//
// Each file appears whole or not at all. One that is already there with the same size, mode, time
// and attributes is left alone, so a second run resumes the first. An entry that would land outside
// `destination`, or whose path is too long, is refused: the rest is imported, and the call then
// fails.
absl::StatusOr<TransferCounts> Import(const Client& client, const std::string& source,
                                      std::string_view destination,
                                      const ImportOptions& options = {});

// The same for several sources. Of two entries with one path, the later source's is refused.
absl::StatusOr<TransferCounts> ImportMany(const Client& client,
                                          std::span<const std::string> sources,
                                          std::string_view destination,
                                          const ImportOptions& options = {});

// Copies the contents of the directory `source` out, in sorted order, and syncs them. A
// `destination` that ends in .tar, .tar.gz, .tgz, .tar.bz2, .tar.xz or .tar.zst is an archive,
// which appears whole or not at all. "-" is a tar on standard output, an s3:// URL is for
// ExportToBucket, and anything else is a folder. It keeps what Import does.
absl::StatusOr<TransferCounts> Export(const Client& client, std::string_view source,
                                      const std::string& destination,
                                      const TransferOptions& options = {});

// Makes an object below s3://BUCKET/PREFIX of each file and each empty directory, unless it is
// there with the same bytes. A name that is no key is refused: the rest goes on, and the call
// fails.
absl::StatusOr<TransferCounts> ExportToBucket(const Client& client, std::string_view source,
                                              const std::string& url,
                                              const BucketExportOptions& options = {});

}  // namespace kestrelfs

#endif  // KESTRELFS_TRANSFER_H_
