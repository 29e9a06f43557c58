// The commits since LMDB's last one. An LMDB commit writes a dozen scattered pages and syncs twice;
// a commit here is one write and one sync.
//
// clang-format off
// Invariants:
//  - The file has two halves. Each holds the records of one epoch, from its start.
//  - A record counts only under the epoch that LMDB has stored, or under its successor.
//  - A successor's number tells how long the epoch before it is.
//  - A checkpoint in the background takes in one epoch, and stores its successor.
//  - Any other takes in all of the log, and stores a new, random epoch.
//  - The file is therefore reused without being erased.
//  - Records start on block boundaries, so a torn one cannot harm those before it.
// clang-format on
#ifndef KESTRELFS_COMMON_KV_COMMIT_LOG_H_
#define KESTRELFS_COMMON_KV_COMMIT_LOG_H_

#include <array>
#include <cstdint>
#include <optional>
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

  // Goes on in the other half, whose records must count no longer. Gives the epoch that LMDB is to
  // store with all records so far, or nothing if only Restart will do.
  std::optional<uint64_t> Turn();
  // Returns true once the changes are durable, or false if the log has no room for them. After an
  // error they may be on disk or not, and it returns false until Restart.
  absl::StatusOr<bool> Append(const Changes& changes);

  // Gives most of the file's space back. No record in the other half may count.
  void Shrink();

 private:
  absl::Status Extend(size_t size);

  const LocalFile file_;
  uint64_t epoch_ = 0;
  size_t half_ = 0;
  size_t end_ = 0;  // Within the half, as is the next.
  std::array<size_t, 2> allocated_{};
  bool usable_ = false;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_COMMIT_LOG_H_
