#ifndef KESTRELFS_TOOLS_CLI_ADMIN_STATUS_REPORT_H_
#define KESTRELFS_TOOLS_CLI_ADMIN_STATUS_REPORT_H_

#include <string>

#include "kestrelfs/admin.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

// One line: "healthy", or what needs attention.
std::string HealthText(const ClusterStatus& status);

Json StatusJson(const ClusterStatus& status);
void PrintStatus(const ClusterStatus& status);

// An error if some files cannot be reached.
absl::Status Availability(const ClusterStatus& status);

Json ExceptionJson(const PlacementException& exception);
std::string ExceptionText(const PlacementException& exception);

// Empty if none is under way.
std::string MigrationText(const ClusterStatus& status);
std::string SpreadText(const ClusterStatus& status);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_ADMIN_STATUS_REPORT_H_
