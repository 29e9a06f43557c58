// The targets beside LibFS.
#ifndef KESTRELFS_BENCHMARKS_TARGETS_H_
#define KESTRELFS_BENCHMARKS_TARGETS_H_

#include <memory>
#include <string>

#include "tools/bench/target.h"

namespace kestrelfs::benchmarks {

// Paths are below a local folder, such as a mount. With `syncs`, each written file is synced.
std::unique_ptr<bench::Target> MakePosixTarget(std::string folder, bool syncs);

absl::StatusOr<std::unique_ptr<bench::Target>> MakeCephTarget(const std::string& configuration);

// Writes and reads only. Paths are keys below `url`, which the AWS settings lead to.
absl::StatusOr<std::unique_ptr<bench::Target>> MakeS3Target(const std::string& url);

// Writes and reads only. All files must have one size; they are packed into `packed_file`. A
// folder of `certificates` turns TLS on.
absl::StatusOr<std::unique_ptr<bench::Target>> MakeTcpTarget(const std::string& packed_file,
                                                             size_t file_bytes,
                                                             std::string certificates);

}  // namespace kestrelfs::benchmarks

#endif  // KESTRELFS_BENCHMARKS_TARGETS_H_
