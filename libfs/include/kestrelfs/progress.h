// How a copy of a whole tree reports on itself.
#ifndef KESTRELFS_PROGRESS_H_
#define KESTRELFS_PROGRESS_H_

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>

namespace kestrelfs {

inline constexpr size_t kDefaultTransferJobs = 128;  // Requests to a bucket at a time.

struct TransferCounts {
  uint64_t files = 0;
  uint64_t directories = 0;  // Below the top.
  uint64_t symlinks = 0;
  uint64_t bytes = 0;
  uint64_t unchanged = 0;  // Those of the files that were already there, whole.
  uint64_t skipped = 0;    // Devices, sockets and FIFOs, and symlinks on their way to a bucket.
  uint64_t deleted = 0;    // Entries of any type that the source does not have.
};

struct TransferProgress {
  TransferCounts done;
  std::optional<uint64_t> total_files;
  std::optional<double> fraction;  // From 0 to 1. Unknown for a pipe.
};

// The callbacks run on the calling thread.
struct TransferOptions {
  // If given, a folder or directory is first walked once more to find the totals.
  std::function<void(const TransferProgress&)> on_progress;
  // Gets a line, safe to print, for each entry that is left out or put elsewhere.
  std::function<void(const std::string&)> on_warning;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_PROGRESS_H_
