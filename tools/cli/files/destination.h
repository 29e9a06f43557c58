#ifndef KESTRELFS_TOOLS_CLI_FILES_DESTINATION_H_
#define KESTRELFS_TOOLS_CLI_FILES_DESTINATION_H_

#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "tools/cli/arguments.h"

namespace kestrelfs::cli {

// Where cp or mv puts `source`: into the last path if that is a directory, and otherwise at it.
inline absl::StatusOr<std::string> DestinationOf(const Arguments& arguments,
                                                 std::string_view source, bool into_directory) {
  const std::string& last = arguments.paths.back();
  if (into_directory) return JoinPath(last, LastName(source));
  if (arguments.paths.size() > 2) return Annotate(Error(ENOTDIR), Quote(last));
  return last;
}

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_FILES_DESTINATION_H_
