#ifndef KESTRELFS_FILE_H_
#define KESTRELFS_FILE_H_

#include <cstdint>
#include <span>
#include <string_view>

#include "absl/status/statusor.h"
#include "kestrelfs/types.h"

namespace kestrelfs {

// An open file. Thread-safe. It follows a rename, outlives an unlink, and may outlive its client.
//
// It sees what other clients had closed or synced before it was opened, and its own client's
// writes at once. If WriteFile replaces the file, a read-only File goes on seeing the old bytes.
//
// After fork(), the child has a position of its own and none of the parent's unsynced writes. Until
// the child first uses the file, only the parent's having it open makes it outlive an unlink.
class File {
 public:
  // Closes the file, and loses any error. Call Close to learn whether writes were stored.
  virtual ~File() = default;

  // These fill the buffer unless the file ends first, and return the count read.
  virtual absl::StatusOr<size_t> Read(std::span<char> buffer) = 0;
  virtual absl::StatusOr<size_t> Pread(std::span<char> buffer, uint64_t offset) = 0;

  // These take all of the data or fail. It is durable after Sync or Close, and is committed without
  // them about two seconds later. Under O_APPEND both write at the end, and the appends of
  // different clients never overwrite each other.
  virtual absl::Status Write(std::string_view data) = 0;
  virtual absl::Status Pwrite(std::string_view data, uint64_t offset) = 0;

  // Writes at the end, as under O_APPEND.
  virtual absl::Status Append(std::string_view data) = 0;

  // `whence` is SEEK_SET, SEEK_CUR, SEEK_END, SEEK_DATA or SEEK_HOLE. Returns the new position.
  virtual absl::StatusOr<uint64_t> Seek(int64_t offset, int whence) = 0;

  // The size as reads see it, which needs no request.
  virtual absl::StatusOr<uint64_t> Size() = 0;
  virtual absl::Status Truncate(uint64_t size) = 0;

  // Asks the MNode, and brings what reads see up to date with writes in place.
  virtual absl::StatusOr<FileInfo> Stat() = 0;
  // The attributes that came back with the open, at no cost.
  virtual const FileInfo& opened_as() const = 0;

  // Sets or clears a lock for the whole cluster, or gives EAGAIN at once. A lock lasts until it is
  // cleared, or for 15 seconds after its client has last had any file open or been in touch.
  virtual absl::Status TryLock(const FileLock& lock) = 0;
  // One that would make TryLock fail.
  virtual absl::StatusOr<std::optional<FileLock>> FindLock(const FileLock& lock) = 0;

  // Once this succeeds, all earlier writes survive a crash and are visible to new opens. After a
  // failure the writes are kept for another try, unless it is unknown whether they were stored:
  // then every later Sync and Close fails too.
  virtual absl::Status Sync() = 0;

  // Syncs, and closes the file even if that fails, giving the writes up. Later calls give EBADF. A
  // file that was opened for reading closes without a message to any server.
  virtual absl::Status Close() = 0;

  struct Range {
    uint64_t offset = 0;
    std::span<char> buffer;
  };
  // As a Pread of each, in one round trip. Returns the sum of the counts.
  virtual absl::StatusOr<size_t> ReadRanges(std::span<const Range> ranges) {
    size_t total = 0;
    for (const Range& range : ranges) {
      const absl::StatusOr<size_t> count = Pread(range.buffer, range.offset);
      if (!count.ok()) return count.status();
      total += *count;
    }
    return total;
  }
};

}  // namespace kestrelfs

#endif  // KESTRELFS_FILE_H_
