// A trace is JSON Lines: a heading, and then an event on each line.
#ifndef KESTRELFS_TOOLS_CLI_ADMIN_TRACE_FILE_H_
#define KESTRELFS_TOOLS_CLI_ADMIN_TRACE_FILE_H_

#include <functional>

#include "absl/status/status.h"
#include "kestrelfs/balance.h"

namespace kestrelfs::cli {

// With their line ends.
std::string TraceHeading();
std::string TraceLine(const TraceEvent& event);

// An error names the line. No path that it gives leads upwards.
absl::Status ReadTrace(const std::string& file,
                       const std::function<absl::Status(const TraceEvent&)>& visit);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_ADMIN_TRACE_FILE_H_
