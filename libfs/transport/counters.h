#ifndef KESTRELFS_LIBFS_TRANSPORT_COUNTERS_H_
#define KESTRELFS_LIBFS_TRANSPORT_COUNTERS_H_

#include <sys/mman.h>

#include <array>
#include <atomic>
#include <cstdint>
#include <memory>

namespace kestrelfs::libfs {

// See ClientStats.
enum class Counter {
  kFilesRead,
  kBytesRead,
  kCacheHitBytes,
  kCacheMissBytes,
  kSharedMemoryBytes,
  kRetries,
  kHedgedReads,
  kWaitNanos,
  kCount,
};

// Thread-safe.
class Counters {
 public:
  // In memory that forked children share. Null if there is none to be had.
  static std::shared_ptr<Counters> NewShared() {
    void* const memory =
        mmap(nullptr, sizeof(Counters), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) return nullptr;
    return {new (memory) Counters, [](Counters* own) { munmap(own, sizeof(Counters)); }};
  }

  void Add(Counter counter, uint64_t amount) {
    values_[static_cast<size_t>(counter)].fetch_add(amount, std::memory_order_relaxed);
  }
  uint64_t operator[](Counter counter) const { return values_[static_cast<size_t>(counter)]; }

 private:
  std::array<std::atomic<uint64_t>, static_cast<size_t>(Counter::kCount)> values_{};
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_COUNTERS_H_
