#ifndef KESTRELFS_LIBFS_FILE_WRITE_BUFFER_H_
#define KESTRELFS_LIBFS_FILE_WRITE_BUFFER_H_

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "libfs/file/background.h"
#include "libfs/file/memory_budget.h"
#include "libfs/transport/transport.h"

namespace kestrelfs::libfs {

// A file's writes that are not yet committed, in order: first those whose bytes are in blobs, and
// then those still in memory. A full buffer is sent in the background while the next one fills. A
// failed call leaves it as it was. Its OpenFile owns it, and makes a new one for each commit. It is
// for one thread at a time, except that end() may be called during a Describe.
class WriteBuffer {
 public:
  WriteBuffer(Transport& transport, MemoryBudget& budget)
      : transport_(transport), charge_(budget) {}

  // With `append`, `offset` is only a guess at the file's end.
  absl::Status Add(uint64_t offset, bool append, std::string_view data);

  // Describes all the writes. Bytes go to data nodes first, unless they all look to fit the
  // file's head and `allow_head` is set.
  absl::Status Describe(bool allow_head, v1::CommitOp& commit);

  // For writes that no commit has taken. It deletes their blobs, if that is easy. Call it last.
  void Abandon();

  size_t writes() const {
    return stored_.writes_size() + sending_.runs.size() + filling_.runs.size();
  }
  // The highest offset written, plus one. Only Add changes it.
  uint64_t end() const { return end_; }

 private:
  // Writes that follow each other in the file, merged into one.
  struct Run {
    uint64_t offset;
    bool append;
    size_t length;
  };

  // The writes in memory that are sent together.
  struct Chunk {
    std::vector<Run> runs;
    std::string bytes;  // Of the runs, end to end.
    size_t room = 0;    // Charged to the budget.
  };

  bool MakeRoom(size_t bytes);
  // Waits until `sending_` is stored and empty. After a failure, the next call sends it again.
  absl::Status FinishSending();
  // Starts to send what has been filled, and with `wait` sees that through.
  absl::Status Spill(bool wait);
  absl::StatusOr<v1::Content> Upload(std::string_view data) const;
  void Record(const v1::Content& blobs, std::span<const Run> runs);

  Transport& transport_;
  MemoryBudget::Charge charge_;
  v1::CommitOp stored_;
  Chunk sending_;
  Chunk filling_;
  uint64_t end_ = 0;
  std::optional<WritesInFlight::Entry> in_flight_;
  std::optional<BackgroundTask<absl::StatusOr<v1::Content>>> upload_;  // Of sending_.
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_WRITE_BUFFER_H_
