#ifndef KESTRELFS_LIBFS_FILE_READ_AHEAD_H_
#define KESTRELFS_LIBFS_FILE_READ_AHEAD_H_

#include <cstdint>
#include <memory>
#include <span>

#include "absl/status/statusor.h"
#include "common/base/mutex.h"
#include "libfs/file/memory_budget.h"
#include "libfs/file/open_file.h"

namespace kestrelfs::libfs {

// One handle's reads. While they are small and sequential, it fetches a window that doubles up to
// kMaxReadAheadBytes, as far as the budget allows. The handle owns it, and it must not outlive the
// budget. Thread-safe.
class ReadAhead {
 public:
  explicit ReadAhead(MemoryBudget& budget) : charge_(budget) {}

  // Commits the file's waiting writes first. Fills the buffer unless the file ends, and returns the
  // count read.
  absl::StatusOr<size_t> Read(OpenFile& file, OpenFile::Pin pin, uint64_t offset,
                              std::span<char> buffer);

 private:
  absl::Status Fill(Transport& transport, const v1::Inode& inode, uint64_t offset,
                    std::span<char> buffer);

  Mutex mutex_;
  MemoryBudget::Charge charge_ ABSL_GUARDED_BY(mutex_);
  std::unique_ptr<char[]> window_ ABSL_GUARDED_BY(mutex_);  // Of charge_.bytes().
  uint64_t version_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t start_ ABSL_GUARDED_BY(mutex_) = 0;
  size_t filled_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t expected_ ABSL_GUARDED_BY(mutex_) = 0;  // Where a sequential read would begin.
  size_t next_window_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_READ_AHEAD_H_
