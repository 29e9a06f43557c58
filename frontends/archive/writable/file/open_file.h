// clang-format off
// Invariants:
//  - Bytes whose Write has returned never go over what another writer has done since. That one gets
//    its chance if the lease lapses first. They are then dropped, and the loss is reported.
//  - Bytes whose Write is still running come after all others.
// clang-format on
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_OPEN_FILE_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_OPEN_FILE_H_

#include <atomic>
#include <optional>
#include <span>

#include "common/base/mutex.h"
#include "frontends/archive/range_cache.h"
#include "frontends/archive/writable/file/read_ahead.h"
#include "frontends/archive/writable/file/write_back.h"
#include "frontends/archive/writable/unsynced.h"

namespace kestrelfs::archive::live {

// A regular file as one writer has it open, however many times. Under a lease from the leader, it
// keeps the file's pieces, and with an exclusive one it gathers writes. Thread-safe.
class OpenFile {
 public:
  // What a writer's files share. It outlives them.
  struct Shared {
    Shared(s3::ObjectStore& store, const WriterOptions& options, Router& router, Unsynced& unsynced)
        : store(store), options(options), router(router), unsynced(unsynced) {}

    s3::ObjectStore& store;
    const WriterOptions& options;
    Router& router;
    Unsynced& unsynced;
    RangeCache ranges{store};
    std::atomic<size_t> dirty_bytes = 0;
    std::atomic<size_t> fetched_bytes = 0;
    WorkerPool transfers{SystemScheduler(), kMaxWriterTransfers, kMaxWriterConnections};
  };
  // What the leader has not yet been told.
  struct Unsent {
    uint64_t end = 0;
    int64_t mtime_ns = 0;
  };

  OpenFile(Shared& shared, Place place);

  // Each Open that succeeds needs one Close, with the same argument. It gives the file's version.
  absl::StatusOr<uint64_t> Open(bool for_writing);
  absl::Status Close(bool for_writing);

  // Fills the buffer unless the file ends first, and returns the count.
  absl::StatusOr<size_t> Read(uint64_t offset, std::span<char> buffer);
  // Without an offset, at the end. Returns the offset after it.
  absl::StatusOr<uint64_t> Write(std::optional<uint64_t> offset, std::string_view bytes);
  // Hands all that was written to the leader, so that other writers see it.
  absl::Status Flush();
  // Flushes, and sends a request that changes the inode.
  absl::StatusOr<Reply> Change(Request& request);

  // These two do nothing while a call is running, and that call or the next then does their work.
  // The first gives up the lease. The second sends writes that have waited for long enough.
  void Recall();
  void Age();
  // Tells the leader that the file is still open, which a new one does not know.
  void StayOpen();

  // Gives the first loss that it has been told of, so that each descriptor's sync reports it.
  absl::Status RememberLoss(const absl::Status& loss);
  // Why written bytes had to be dropped. Until the last writer has closed, Write and Close say so.
  absl::Status dropped();
  bool is_open() const { return opens_ > 0; }
  std::optional<Unsent> unsent();
  Place place() const { return {home_, inode_}; }
  void Move(uint64_t home) { home_ = home; }

 private:
  // Holds mutex_ for a call, and first honours a recall.
  class Turn;
  struct Part;

  absl::Status Hold(bool exclusive) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status Renew(bool exclusive, bool first_landed = false)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status Send(bool all) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status SendWrite(Request& request) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status Release(bool closed) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void SetUnsent(std::optional<Unsent> unsent);
  void SetDropped(absl::Status cause);
  absl::StatusOr<std::vector<Part>> Locate(uint64_t offset, std::span<char>& buffer, bool afresh);
  absl::Status Fetch(const Part& part);

  Shared& shared_;
  const uint64_t inode_;
  std::atomic<uint64_t> home_;
  std::atomic<bool> recalled_ = false;

  Mutex mutex_;                          // It is held across calls to the leader.
  std::atomic<size_t> opens_ = 0;        // It changes under mutex_.
  Entry entry_ ABSL_GUARDED_BY(mutex_);  // As the leader has it, while the lease lasts.
  size_t writers_ ABSL_GUARDED_BY(mutex_) = 0;
  bool exclusive_ ABSL_GUARDED_BY(mutex_) = false;
  Instant lease_end_ ABSL_GUARDED_BY(mutex_);
  WriteBack writes_ ABSL_GUARDED_BY(mutex_);
  bool promised_ ABSL_GUARDED_BY(mutex_) = false;  // It has bytes whose Write has returned.
  ReadAhead ahead_ ABSL_GUARDED_BY(mutex_);

  Mutex unsent_mutex_;
  std::optional<Unsent> unsent_ ABSL_GUARDED_BY(unsent_mutex_);
  absl::Status loss_ ABSL_GUARDED_BY(unsent_mutex_);
  absl::Status dropped_ ABSL_GUARDED_BY(unsent_mutex_);
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_OPEN_FILE_H_
