#include "frontends/archive/tables/logs.h"

#include "common/base/limits.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"

namespace kestrelfs::archive::live {

namespace {

// Each further try means that a whole checkpoint has overtaken a read.
constexpr int kLogReadTries = 20;

absl::Status LogDamaged(const absl::Status& cause) {
  return Error(EBADMSG, Cat("a writer's log is damaged: ", cause.message()));
}

absl::Status RecoverDirectory(States& states, const LogHead& head, const LoggedEdits& edits,
                              uint64_t directory) {
  for (;;) {
    KFS_ASSIGN_OR_RETURN(States::Loaded loaded, states.Load(directory));
    if (!edits.Replay(loaded) || !loaded.table ||
        (loaded.state.number == 0 && CreatorOf(directory) != 0 && loaded.table->void_of_use()))
      return absl::OkStatus();
    absl::Status status =
        states.Advance(loaded.state, head.writer, head.record.sequence(), loaded.table->Save());
    if (ErrorNumber(status) != EEXIST) return status;
  }
}

}  // namespace

absl::StatusOr<LoggedEdits> LoggedEdits::Read(s3::ObjectStore& store, const LogHead& head) {
  LoggedEdits logged;
  logged.writer_ = head.writer;
  if (head.closed()) return logged;
  // In runs, since only damage makes a log far longer than a checkpoint's interval.
  for (uint64_t first = head.record.first(); first <= head.number; first += kMaxWriterLogRecords) {
    std::vector<LogRecord> records(
        std::min<uint64_t>(kMaxWriterLogRecords, head.number - first + 1));
    KFS_RETURN_IF_ERROR(InParallel(records.size(), kMaxWriterTransfers, [&](size_t i) {
      return ReadSealed(store, NumberedKey(LogPrefix(head.writer), first + i), records[i]);
    }));
    for (LogRecord& record : records) {
      for (Change& change : *record.mutable_changes()) {
        for (Edit& edit : *change.mutable_edits()) {
          if (!IsSound(edit))
            return Error(EBADMSG, Cat(Quote(store.UrlOf(LogPrefix(head.writer))), " is malformed"));
          auto& of_directory = logged.edits_[edit.directory()];
          of_directory.emplace_back(change.sequence(), std::move(edit));
        }
      }
    }
  }
  return logged;
}

std::vector<uint64_t> LoggedEdits::Directories() const {
  std::vector<uint64_t> directories;
  directories.reserve(edits_.size());
  for (const auto& [directory, edits] : edits_) directories.push_back(directory);
  return directories;
}

bool LoggedEdits::Replay(States::Loaded& loaded) const {
  const auto found = edits_.find(loaded.state.directory);
  if (loaded.state.leader != writer_ || found == edits_.end() ||
      found->second.back().first <= loaded.state.position)
    return false;
  if (!loaded.table) loaded.table.emplace(loaded.state.directory);
  for (const auto& [sequence, edit] : found->second) {
    if (sequence > loaded.state.position) loaded.table->Apply(edit);
  }
  return true;
}

absl::StatusOr<LogHead> ReadLogHead(s3::ObjectStore& store, uint32_t writer) {
  const std::string prefix = LogPrefix(writer);
  absl::Status status;
  for (int tries = 0, empty = 0; tries < kLogReadTries; ++tries) {
    KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> numbers, ListNumbers(store, prefix));
    if (numbers.empty() && ++empty < 2) continue;  // A listing can miss what changes under it.
    if (numbers.empty())
      return Error(ENOENT, Cat("there is no log at ", Quote(store.UrlOf(prefix))));
    LogHead head{writer, numbers.back()};
    status = ReadSealed(store, NumberedKey(prefix, head.number), head.record);
    if (status.ok() && head.record.kind() == LogRecord::FENCED)
      status = store.Get(NumberedKey(prefix, head.number - 1), 0, 1).status();
    if (ErrorNumber(status) == ENOENT) continue;
    KFS_RETURN_IF_ERROR(status);
    LogRecord().mutable_changes()->Swap(head.record.mutable_changes());
    return head;
  }
  return LogDamaged(status);
}

absl::Status EndLog(s3::ObjectStore& store, const LogHead& head, LogRecord::Kind kind) {
  LogRecord record = head.record;
  record.set_kind(kind);
  record.set_nonce(RandomId());
  const std::string key = NumberedKey(LogPrefix(head.writer), head.number + 1);
  return store.PutNew(key, Seal(key, record, kWritableFormat));
}

absl::StatusOr<LogHead> RecoverLog(States& states, uint32_t writer) {
  s3::ObjectStore& store = states.store();
  KFS_ASSIGN_OR_RETURN(LogHead head, ReadLogHead(store, writer));
  if (head.record.kind() != LogRecord::FENCED) return head;
  const absl::StatusOr<LoggedEdits> edits = LoggedEdits::Read(store, head);
  if (ErrorNumber(edits.status()) == ENOENT) {
    KFS_ASSIGN_OR_RETURN(head, ReadLogHead(store, writer));
    if (head.closed()) return head;
    return LogDamaged(edits.status());
  }
  KFS_RETURN_IF_ERROR(edits.status());
  const std::vector<uint64_t> directories = edits->Directories();
  KFS_RETURN_IF_ERROR(InParallel(directories.size(), kMaxWriterTransfers, [&](size_t i) {
    return RecoverDirectory(states, head, *edits, directories[i]);
  }));
  const absl::Status closed = EndLog(store, head, LogRecord::CLOSED);
  if (ErrorNumber(closed) != EEXIST) KFS_RETURN_IF_ERROR(closed);
  if (const auto numbers = ListNumbers(store, LogPrefix(writer)); closed.ok() && numbers.ok()) {
    for (const uint64_t number : *numbers) {
      if (number >= head.number || DeleteRecords(store, writer, number, number + 1) == number)
        break;
    }
  }
  head.record.set_kind(LogRecord::CLOSED);
  ++head.number;
  return head;
}

uint64_t DeleteRecords(s3::ObjectStore& store, uint32_t writer, uint64_t first, uint64_t end) {
  while (first < end && store.Delete(NumberedKey(LogPrefix(writer), first)).ok()) ++first;
  return first;
}

}  // namespace kestrelfs::archive::live
