#ifndef KESTRELFS_LIBFS_WRITE_BUFFER_H_
#define KESTRELFS_LIBFS_WRITE_BUFFER_H_

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "libfs/memory_budget.h"
#include "libfs/transport.h"

namespace kestrelfs::libfs {

// A file's writes that are not yet committed, in order: first those whose bytes are in blobs, and
// then those still in memory. A failed call leaves it as it was. No blob spans two commits.
class WriteBuffer {
 public:
  WriteBuffer(Transport& transport, MemoryBudget& budget)
      : transport_(transport), charge_(budget) {}

  // With `append`, `offset` is only a guess at the file's end.
  absl::Status Add(uint64_t offset, bool append, std::string_view data);

  // Describes all the writes. Bytes go to data nodes first, unless they all look to fit the
  // file's head and `allow_head` is set.
  absl::Status Describe(bool allow_head, v1::CommitOp& commit);

  void Clear();

  size_t writes() const { return stored_.writes_size() + runs_.size(); }
  // The highest offset written, plus one.
  uint64_t end() const { return end_; }

 private:
  struct Run {
    uint64_t offset;
    bool append;
    size_t length;
  };

  bool MakeRoom(size_t bytes);
  absl::Status Spill();
  // `data` is the runs' bytes, end to end.
  absl::Status Store(std::string_view data, std::span<const Run> runs);

  Transport& transport_;
  MemoryBudget::Charge charge_;
  v1::CommitOp stored_;
  std::vector<Run> runs_;
  std::string bytes_;
  uint64_t end_ = 0;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_WRITE_BUFFER_H_
