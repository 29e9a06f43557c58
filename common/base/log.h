#ifndef KESTRELFS_COMMON_BASE_LOG_H_
#define KESTRELFS_COMMON_BASE_LOG_H_

#include <functional>
#include <string_view>

#include "absl/status/status.h"

namespace kestrelfs {

// Writes one timestamped line to standard error. Pass users' text through Quote first.
void Log(std::string_view message);

// While it lives, it takes the lines that its own thread logs. They do not nest.
class LogCapture {
 public:
  explicit LogCapture(std::function<void(std::string_view)> sink);
  LogCapture(const LogCapture&) = delete;
  LogCapture& operator=(const LogCapture&) = delete;
  ~LogCapture();

 private:
  const std::function<void(std::string_view)> sink_;
};

// For a chore that runs again and again, on one thread at a time. It logs a failure once, until the
// outcome changes.
class FailureLog {
 public:
  void Note(std::string_view context, const absl::Status& outcome);

 private:
  absl::Status last_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_LOG_H_
