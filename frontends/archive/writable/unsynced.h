#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_UNSYNCED_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_UNSYNCED_H_

#include <map>
#include <unordered_map>
#include <vector>

#include "common/base/mutex.h"
#include "frontends/archive/writable/router.h"

namespace kestrelfs::archive::live {

// Makes a writer's changes, and remembers which leaders have yet to commit them. So a sync can wait
// for just those, and can tell when one has died first. The router and the options must outlive it.
// Thread-safe.
class Unsynced {
 public:
  Unsynced(Router& router, const WriterOptions& options) : router_(router), options_(options) {}

  // As Router::Call, for a call that changes something. With the option `sync`, it also commits
  // any but a write.
  absl::StatusOr<Reply> Change(Request& request);
  // For written bytes that have had to be dropped.
  void NoteLoss(uint64_t inode, const absl::Status& cause);

  // These wait for the changes to an inode, or for all. Each loss is reported once.
  absl::Status Sync(uint64_t inode);
  absl::Status SyncAll();
  // Settles what was there at its last call, which is committed by now if all is well.
  void Age();

 private:
  using Sequences = std::map<uint32_t, uint64_t>;  // By writer.

  // Waits for those commits, and forgets the marks that they settle.
  absl::Status Settle(const Sequences& wanted);
  void AddLoss(uint64_t inode, const absl::Status& cause) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Router& router_;
  const WriterOptions& options_;
  Mutex mutex_;
  // For each leader, the last change to each inode.
  std::map<uint32_t, std::unordered_map<uint64_t, uint64_t>> marks_ ABSL_GUARDED_BY(mutex_);
  size_t count_ ABSL_GUARDED_BY(mutex_) = 0;
  Sequences last_ ABSL_GUARDED_BY(mutex_);
  Sequences aged_ ABSL_GUARDED_BY(mutex_);
  std::unordered_map<uint64_t, absl::Status> losses_ ABSL_GUARDED_BY(mutex_);
  // Once there are too many to tell apart, every sync fails with it, until SyncAll has.
  absl::Status untold_loss_ ABSL_GUARDED_BY(mutex_);
  absl::Status any_loss_ ABSL_GUARDED_BY(mutex_);  // Since the last SyncAll.
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_UNSYNCED_H_
