#ifndef KESTRELFS_LIBFS_FILE_BUFFER_POOL_H_
#define KESTRELFS_LIBFS_FILE_BUFFER_POOL_H_

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "common/base/mutex.h"
#include "common/threads/fork.h"
#include "kestrelfs/types.h"

namespace kestrelfs::libfs {

// Keeps freed Buffers for reuse. malloc would hand a whole batch back to the kernel, and faulting
// it in again costs more than reading it. A Session and the Buffers that it has pooled share in
// owning it. Thread-safe.
class BufferPool : public std::enable_shared_from_this<BufferPool> {
 public:
  explicit BufferPool(size_t max_spare_bytes) : max_spare_bytes_(max_spare_bytes) {}
  ~BufferPool();

  // Nothing if memory has run out.
  std::optional<Buffer> Take(uint64_t size);

  // For Buffer's destructor. In a forked child it frees the memory, and takes no lock.
  void GiveBack(char* data, size_t size);

 private:
  static constexpr size_t kClasses = 128;

  const size_t max_spare_bytes_;
  const uint32_t generation_ = ForkGeneration();
  Mutex mutex_;
  size_t spare_bytes_ ABSL_GUARDED_BY(mutex_) = 0;
  std::array<std::vector<char*>, kClasses> spare_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_BUFFER_POOL_H_
