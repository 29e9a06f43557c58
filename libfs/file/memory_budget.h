#ifndef KESTRELFS_LIBFS_FILE_MEMORY_BUDGET_H_
#define KESTRELFS_LIBFS_FILE_MEMORY_BUDGET_H_

#include <atomic>
#include <cstddef>

namespace kestrelfs::libfs {

// The memory that a client's write-back and read-ahead buffers share. Its Session owns it.
// Thread-safe.
class MemoryBudget {
 public:
  // One buffer's share, which is given back when the charge is destroyed. It must not outlive the
  // budget, and is for one thread at a time.
  class Charge {
   public:
    explicit Charge(MemoryBudget& budget) : budget_(budget) {}
    Charge(const Charge&) = delete;
    Charge& operator=(const Charge&) = delete;
    ~Charge() { Resize(0); }

    // Returns false, and changes nothing, if the budget has no room for the growth.
    bool Resize(size_t bytes) {
      size_t left = budget_.left_;
      do {
        if (left + bytes_ < bytes) return false;
      } while (!budget_.left_.compare_exchange_weak(left, left + bytes_ - bytes));
      bytes_ = bytes;
      return true;
    }

    size_t bytes() const { return bytes_; }

   private:
    MemoryBudget& budget_;
    size_t bytes_ = 0;
  };

  explicit MemoryBudget(size_t bytes) : left_(bytes) {}

 private:
  std::atomic<size_t> left_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_MEMORY_BUDGET_H_
