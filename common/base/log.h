#ifndef KESTRELFS_COMMON_BASE_LOG_H_
#define KESTRELFS_COMMON_BASE_LOG_H_

#include <string_view>

#include "absl/status/status.h"

namespace kestrelfs {

// Writes one timestamped line to standard error. Pass users' text through Quote first.
void Log(std::string_view message);

// For a chore that runs again and again. It logs a failure once, until the outcome changes.
class FailureLog {
 public:
  void Note(std::string_view context, const absl::Status& outcome);

 private:
  absl::Status last_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_LOG_H_
