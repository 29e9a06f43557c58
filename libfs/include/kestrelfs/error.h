// Every error of LibFS is an absl::Status with a Linux errno. Its message names the path and the
// cause, and is safe to print.
#ifndef KESTRELFS_ERROR_H_
#define KESTRELFS_ERROR_H_

#include <string>

#include "absl/status/status.h"

namespace kestrelfs {

// The errno that Linux would give for the same call. 0 for OK.
int ErrnoOf(const absl::Status& status);

// The path that the error is about, as raw bytes. Empty if it is about none.
std::string PathOf(const absl::Status& status);

// The message without the path.
std::string CauseOf(const absl::Status& status);

}  // namespace kestrelfs

#endif  // KESTRELFS_ERROR_H_
