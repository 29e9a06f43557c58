// A data node's further disks, which hold only segments.
//
// clang-format off
// Invariants:
//  - A disk's label names its volume, its data node and its number, which is never given again.
//  - The index has that number before the label does.
//  - The index keeps the blobs of a disk that is out, so that they count again if it comes back.
//  - Until then they are damaged, and only a repair or a deletion changes their records.
// clang-format on

#ifndef KESTRELFS_STORE_DISKS_H_
#define KESTRELFS_STORE_DISKS_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "common/base/mutex.h"
#include "common/threads/periodic.h"
#include "proto/processes.pb.h"
#include "store/blob_index.h"
#include "store/segments.h"

namespace kestrelfs::store {

// EBADMSG if it is damaged, and ENOTSUP for a newer format.
absl::StatusOr<v1::DiskLabel> ParseDiskLabel(std::string_view bytes);
std::string EncodeDiskLabel(const v1::DiskLabel& label);

// The data node owns it, for less long than the segments and the index. A thread of its own watches
// the disks. Thread-safe.
class Disks {
 public:
  struct Options {
    kv::Home home;
    uint32_t store = 0;
    std::vector<std::string> paths;
    bool is_cache = false;  // A bucket has the blobs, so none can be lost.
  };

  // Adds the disks to the segments. One that cannot be used is left out, and one that is another's
  // is an error.
  static absl::StatusOr<std::unique_ptr<Disks>> Open(Scheduler& scheduler, Options options,
                                                     Segments& segments, BlobIndex& index);

  // A write has failed, so each disk is tried soon. Returns whether another might take it.
  bool NoteFailure();

  // Those that the index has in missing segments. Past a few thousand it is an estimate.
  uint64_t lost_blobs() const { return lost_blobs_; }
  // It changes whenever more are lost.
  uint64_t loss_stamp() const { return loss_stamp_; }

  void Describe(v1::Process& process);

 private:
  struct Disk {
    uint32_t number = 0;
    std::string path;
    absl::Status failure;
  };

  Disks(Scheduler& scheduler, Options options, Segments& segments, BlobIndex& index)
      : clock_(scheduler), options_(std::move(options)), segments_(segments), index_(index) {}

  absl::Status Enlist(v1::DiskList& list);
  // Gives the disk's number, or 0 for one without a label.
  absl::StatusOr<uint32_t> Identify(const std::string& path) const;
  absl::Status Attach(const Disk& disk, bool is_new);
  absl::Status Check(const Disk& disk, bool by_writing) const;
  void Watch();
  absl::Status CountLost();

  const Clock& clock_;
  const Options options_;
  Segments& segments_;
  BlobIndex& index_;
  Mutex mutex_;
  std::vector<Disk> disks_ ABSL_GUARDED_BY(mutex_);
  std::atomic<bool> suspicious_ = false;
  std::atomic<uint64_t> lost_blobs_ = 0;
  std::atomic<uint64_t> loss_stamp_ = 0;
  // Of the thread that watches.
  Instant next_write_;
  uint64_t lost_bytes_ = 0;
  std::optional<Periodic> thread_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_DISKS_H_
