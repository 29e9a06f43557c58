// A writer's log is numbered records, each written only if its number is free. It is the journal
// of all the directories that the writer leads, and the renewal of its leases on them.
//
// clang-format off
// Invariants:
//  - A fence takes the writer's next number and is never deleted, so the writer commits no more.
//  - Records are deleted in rising order, and the last one never.
//  - So a fence holds if the record before it is there. Otherwise it has taken a freed number.
//  - A log is closed only once the states have all its changes, and is deleted only after that.
// clang-format on
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_TABLES_LOGS_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_TABLES_LOGS_H_

#include <map>
#include <vector>

#include "frontends/archive/tables/states.h"

namespace kestrelfs::archive::live {

// The last record of a log, without its changes.
struct LogHead {
  uint32_t writer = 0;
  uint64_t number = 0;
  LogRecord record;

  bool closed() const { return record.kind() == LogRecord::CLOSED; }
};

// The edits that a log still has.
class LoggedEdits {
 public:
  // ENOENT if the log has moved on so far that the head must be read again.
  static absl::StatusOr<LoggedEdits> Read(s3::ObjectStore& store, const LogHead& head);

  std::vector<uint64_t> Directories() const;
  // Brings a table up to date, if this log's writer leads it. Returns whether that has changed it.
  bool Replay(States::Loaded& loaded) const;

 private:
  uint32_t writer_ = 0;
  std::map<uint64_t, std::vector<std::pair<uint64_t, Edit>>> edits_;  // With their sequences.
};

// ENOENT for a writer that has never been.
absl::StatusOr<LogHead> ReadLogHead(s3::ObjectStore& store, uint32_t writer);

// Writes the record that follows the head, with no changes. EEXIST if another has come first.
absl::Status EndLog(s3::ObjectStore& store, const LogHead& head, LogRecord::Kind kind);

// Moves a fenced log into the directories' states, and closes it. Several may do so at once. It
// gives the head, which is still open if no fence has held.
absl::StatusOr<LogHead> RecoverLog(States& states, uint32_t writer);

// Deletes the records from `first` to before `end`, and gives the first that is left.
uint64_t DeleteRecords(s3::ObjectStore& store, uint32_t writer, uint64_t first, uint64_t end);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_TABLES_LOGS_H_
