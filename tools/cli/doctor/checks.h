// The checks of `kestrelfs doctor`. They change nothing.
#ifndef KESTRELFS_TOOLS_CLI_DOCTOR_CHECKS_H_
#define KESTRELFS_TOOLS_CLI_DOCTOR_CHECKS_H_

#include <string>
#include <vector>

#include "kestrelfs/types.h"

namespace kestrelfs::cli {

// What one check has found.
struct Diagnosis {
  enum class Level {
    kOk,
    kWarning,  // Only some uses of KestrelFS suffer.
    kFailure,
  };

  std::string check;
  Level level;
  std::string finding;
  std::string advice;  // What to do, unless it is kOk.
};

// FUSE, the limits, and the certificate authorities.
std::vector<Diagnosis> CheckMachine();

// Reaching the servers, and their clocks and releases.
std::vector<Diagnosis> CheckCluster(const std::string& address, const ClientOptions& options);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_DOCTOR_CHECKS_H_
