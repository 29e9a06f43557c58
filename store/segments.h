// A data node's append-only files.
//
// clang-format off
// Invariants:
//  - Only the index says what in a segment is live. The rest, torn writes included, is dead space.
//  - A segment takes no writes after a restart.
//  - Nor does it after a failed sync, whose lost pages are unknown.
//  - A segment that a writer has reserved space in is not offered for compaction.
//  - The top of a segment's number is its disk's, so a disk that comes back clashes with no other.
// clang-format on
#ifndef KESTRELFS_STORE_SEGMENTS_H_
#define KESTRELFS_STORE_SEGMENTS_H_

#include <sys/types.h>

#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/blob_format.h"
#include "common/base/disk_room.h"
#include "common/base/local_file.h"
#include "common/base/mutex.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::store {

// Stands before each blob, so that a segment can be understood without the index: the magic
// "KFR1", whose digit is the version, then the blob's id and size, and a CRC-32C of these.
inline constexpr size_t kRecordHeaderBytes = 28;
std::string RecordHeader(const BlobId& id, uint32_t size);

constexpr size_t RecordBytes(size_t size) { return kRecordHeaderBytes + StoredSize(size); }

inline constexpr int kDiskShift = 48;
inline uint32_t DiskOf(uint64_t segment) { return segment >> kDiskShift; }

// Hands out space in the segments of one or more disks, and keeps some of them open for reading.
// The data node owns it. Calls may wait for the disk. Thread-safe.
class Segments {
 public:
  // A segment that is being written. Those who have reserved space in it share it, and write their
  // own ranges at the same time. It counts as open for writes until the last of them lets go.
  class Writable {
   public:
    Writable(uint64_t number, LocalFile file) : number_(number), file_(std::move(file)) {}

    uint64_t number() const { return number_; }
    bool failed() const { return failed_; }

    // Also starts writing the bytes out, so that little is left for Sync.
    absl::Status WriteAt(std::string_view bytes, uint64_t offset) const;
    // Once this has failed, it always fails. Call it from one thread.
    absl::Status Sync();

   private:
    const uint64_t number_;
    const LocalFile file_;
    std::atomic<bool> failed_ = false;
  };

  // Keep it until the index names what was written.
  struct Reservation {
    std::shared_ptr<Writable> segment;
    uint64_t offset = 0;
  };

  struct Info {
    uint64_t number;
    uint64_t bytes;
    bool open_for_writes;
    uint64_t holes;  // Of those bytes, the ones that take no space.
  };

  struct DiskInfo {
    uint32_t number;
    bool takes_blobs;
    uint64_t used_bytes;
    DiskRoom room;
  };

  // The folder is disk 0. New segments get numbers above those that the index has, which are the
  // keys of `live`, and above those in the folders.
  static absl::StatusOr<std::unique_ptr<Segments>> Open(Scheduler& scheduler,
                                                        const std::string& folder,
                                                        size_t target_bytes,
                                                        const std::map<uint64_t, uint64_t>& live);

  absl::Status AddDisk(uint32_t disk, const std::string& folder);
  // Its segments then count as missing. It touches none of them.
  void DropDisk(uint32_t number);
  // Its segments stay, and it gets no more.
  void CloseDisk(uint32_t number);
  std::vector<DiskInfo> Disks();

  // The disks take turns, by the room that each has. `shunned` is only the last resort.
  absl::StatusOr<Reservation> Reserve(size_t bytes, std::optional<uint32_t> shunned = std::nullopt);

  bool Has(uint64_t number);
  // ENOENT for a segment that has been removed, or whose disk has been dropped.
  absl::StatusOr<std::shared_ptr<const LocalFile>> OpenForReading(uint64_t number);

  // The oldest first.
  std::vector<Info> List();
  // Takes no more reservations in this segment.
  void Seal(uint64_t number);
  // Readers that have it open can finish.
  absl::Status Remove(uint64_t number);

  // Gives the space of dead bytes back where they are. Each pair is a start and an end.
  absl::Status Punch(uint64_t number, std::span<const std::pair<uint64_t, uint64_t>> gaps);

  // Of all disks that take blobs.
  DiskRoom Room();
  std::string PathOf(uint64_t number);

 private:
  struct Segment {
    uint64_t bytes = 0;
    uint64_t holes = 0;
    std::weak_ptr<Writable> writable;
  };

  struct Disk {
    std::string folder;
    dev_t device = 0;
    bool takes_blobs = true;
    double turn = 0;  // The lowest is next.
    std::shared_ptr<Writable> active;
  };

  Segments(Scheduler& scheduler, size_t target_bytes)
      : scheduler_(scheduler), target_bytes_(target_bytes) {}

  std::string PathIn(uint64_t number) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::StatusOr<uint32_t> ChooseDisk(size_t bytes, std::optional<uint32_t> shunned)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Scheduler& scheduler_;
  const size_t target_bytes_;
  Mutex mutex_;
  uint64_t highest_ ABSL_GUARDED_BY(mutex_) = 0;  // Without its disk's number.
  std::map<uint32_t, Disk> disks_ ABSL_GUARDED_BY(mutex_);
  std::map<uint64_t, Segment> segments_ ABSL_GUARDED_BY(mutex_);
  std::map<uint64_t, std::shared_ptr<const LocalFile>> readers_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_SEGMENTS_H_
