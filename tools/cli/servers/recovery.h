// Keeping a volume's metadata in the bucket of its data, and bringing it back.

#ifndef KESTRELFS_TOOLS_CLI_SERVERS_RECOVERY_H_
#define KESTRELFS_TOOLS_CLI_SERVERS_RECOVERY_H_

#include <cstdint>
#include <string>

#include "absl/status/statusor.h"
#include "common/security/authority.h"
#include "common/threads/periodic.h"
#include "tools/cli/arguments.h"

namespace kestrelfs::cli {

// The id of the volume that --recover names, or 0 without that option.
absl::StatusOr<uint64_t> VolumeToRecover(const Arguments& arguments);

// A coordinator's ops::BackupAgent, as a client of that address.
absl::Status ActOnMetadata(const security::Authority& authority, const std::string& address,
                           bool recover, const StopSignal& stop);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_SERVERS_RECOVERY_H_
