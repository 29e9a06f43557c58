// The commits since LMDB's last one. An LMDB commit writes a dozen scattered pages and syncs twice;
// a commit here is one write and one sync.
//
// clang-format off
// Invariants:
//  - A record counts only under the epoch that LMDB has stored.
//  - Each LMDB commit takes in all of the log, and stores a new, random epoch.
//  - The file is therefore reused without being erased.
//  - Records start on block boundaries, so a torn one cannot harm those before it.
// clang-format on
#ifndef KESTRELFS_COMMON_KV_COMMIT_LOG_H_
#define KESTRELFS_COMMON_KV_COMMIT_LOG_H_

#include <cstdint>
#include <string>

#include "absl/status/statusor.h"
#include "common/base/local_file.h"
#include "common/kv/changes.h"

namespace kestrelfs::kv {

// The log's file. Its database owns it, and calls it under its write lock.
class CommitLog {
 public:
  explicit CommitLog(LocalFile file) : file_(std::move(file)) {}

  // Adds the epoch's commits to `changes`, which has an element for each table. A damaged record
  // that has a successor cannot be a torn one, and is an error. Follow this with Restart.
  absl::Status Replay(uint64_t epoch, Changes& changes) const;

  // Starts again at the file's beginning, once LMDB has stored `epoch`.
  void Restart(uint64_t epoch);

  // Returns true once the changes are durable, or false if the log has no room for them. After an
  // error they may be on disk or not, and it returns false until Restart.
  absl::StatusOr<bool> Append(const Changes& changes);

  // Gives most of the file's space back, if no record in it counts.
  void Shrink();

 private:
  absl::Status Extend(size_t size);

  const LocalFile file_;
  uint64_t epoch_ = 0;
  size_t end_ = 0;
  size_t allocated_ = 0;
  bool usable_ = false;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_COMMIT_LOG_H_
