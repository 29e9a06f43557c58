#ifndef KESTRELFS_ATOMIC_WRITER_H_
#define KESTRELFS_ATOMIC_WRITER_H_

#include <string_view>

#include "absl/status/status.h"

namespace kestrelfs {

// The next contents of a file, written from start to end in bounded memory. Nothing shows in the
// namespace before Commit, not even a temporary name. It is for one thread at a time, in the
// process that made it, and may outlive its client.
class AtomicWriter {
 public:
  // Without a Commit, the file stays as it was.
  virtual ~AtomicWriter() = default;

  // After a failure, every later call fails.
  virtual absl::Status Write(std::string_view data) = 0;

  // Creates the file or replaces its bytes, durably. Later calls give EBADF.
  virtual absl::Status Commit() = 0;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_ATOMIC_WRITER_H_
