#include "libfs/file/buffer_pool.h"

#include <algorithm>
#include <bit>
#include <cstdlib>

#include "common/base/limits.h"

namespace kestrelfs {

namespace {

struct SizeClass {
  size_t index;
  size_t bytes;
};

// Eight classes to each doubling, so an eighth is wasted at most.
SizeClass ClassOf(size_t size) {
  const size_t shift = std::bit_width(size - 1) - 4;
  const size_t steps = ((size - 1) >> shift) + 1;  // From 9 to 16.
  return {(shift - 7) * 8 + steps - 9, steps << shift};
}

bool IsPooled(uint64_t size) { return size > kKiB && size <= 16 * kMiB; }

}  // namespace

Buffer::~Buffer() {
  if (pool_ != nullptr) {
    pool_->GiveBack(data_, size_);
  } else {
    std::free(data_);
  }
}

namespace libfs {

BufferPool::~BufferPool() {
  for (const std::vector<char*>& blocks : spare_) {
    for (char* block : blocks) std::free(block);
  }
}

std::optional<Buffer> BufferPool::Take(uint64_t size) {
  Buffer buffer;
  size_t bytes = std::max<size_t>(size, 1);
  if (IsPooled(size)) {
    const SizeClass size_class = ClassOf(size);
    bytes = size_class.bytes;
    const MutexLock lock(mutex_);
    if (std::vector<char*>& blocks = spare_[size_class.index]; !blocks.empty()) {
      buffer.data_ = blocks.back();
      blocks.pop_back();
      spare_bytes_ -= bytes;
    }
  }
  if (buffer.data_ == nullptr) buffer.data_ = static_cast<char*>(std::malloc(bytes));
  if (buffer.data_ == nullptr) return std::nullopt;
  buffer.size_ = size;
  if (IsPooled(size)) buffer.pool_ = shared_from_this();
  return buffer;
}

void BufferPool::GiveBack(char* data, size_t size) {
  // A forked child must not touch its parent's pool, whose mutex may be held for good.
  if (generation_ == ForkGeneration()) {
    const SizeClass size_class = ClassOf(size);
    const MutexLock lock(mutex_);
    if (spare_bytes_ + size_class.bytes <= max_spare_bytes_) {
      spare_bytes_ += size_class.bytes;
      spare_[size_class.index].push_back(data);
      return;
    }
  }
  std::free(data);
}

}  // namespace libfs

}  // namespace kestrelfs
