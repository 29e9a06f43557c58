#include "common/kv/database.h"

#include <optional>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::kv {

namespace {

absl::Status RunBody(Transaction& txn, Database::Body body) {
  const absl::Status status = body(txn);
  return txn.status().ok() ? status : txn.status();
}

absl::Status Undecided() {
  return Error(EIO, "the server's disk has failed in the middle of a commit");
}

// Many bytes in few keys, which would cost more to write twice than LMDB's own commit does.
bool IsBulk(const Changes& changes) {
  size_t bytes = 0;
  for (const TableChanges& table : changes) {
    for (const auto& [key, change] : table) bytes += change ? change->size() : 0;
  }
  return bytes >= std::max(kMiB, CountChanges(changes) * kKiB);
}

}  // namespace

bool IsLocal(Table table, std::string_view key) {
  return table.index == kMeta.index &&
         (key == kIdentityKey || key == kLogEpochKey || key.starts_with("local/"));
}

absl::Status Database::Read(Body body) { return ReadWith(replicator_, body); }

absl::Status Database::Write(Body body) { return WriteWith(replicator_, body); }

absl::Status Database::ReadWith(Replicator* replicator, Body body) {
  const ReaderLock lock(view_mutex_);
  if (replicator != nullptr) KFS_RETURN_IF_ERROR(replicator->CheckServing());
  if (undecided_) return Undecided();
  return View([&](MDB_txn* raw) {
    view_mutex_.AssertReaderHeld();
    Transaction txn({raw, handles_, warmth_}, {&logged_, frozen_.get()}, nullptr);
    return RunBody(txn, body);
  });
}

absl::Status Database::WriteWith(Replicator* replicator, Body body) {
  const MutexLock lock(write_mutex_);
  KFS_ASSIGN_OR_RETURN(Staged staged, Stage(replicator, body, nullptr));
  return Commit(replicator, staged, [] {});
}

void Database::Write(Series& series) {
  auto body = [&](Transaction& txn) { return series.Run(txn); };
  MutexLock lock(write_mutex_);
  absl::StatusOr<Staged> present = Stage(replicator_, body, nullptr);
  absl::Status status = present.status();
  while (status.ok()) {
    std::optional<absl::StatusOr<Staged>> next;
    status = Commit(replicator_, *present, [&] {
      write_mutex_.AssertHeld();
      if (!series.HasNext()) return;
      next = Stage(replicator_, body, &present->changes);
      if (next->ok() && CountChanges((*next)->changes) > 0)
        replicator_->ShipEarly((*next)->changes);
    });
    if (!next) break;
    series.Conclude(status);
    present = *std::move(next);
    status = status.ok() ? present.status() : Error(kNotServing, FromAbsl(status.message()));
  }
  lock.Unlock();
  series.Conclude(status);
}

absl::StatusOr<Database::Staged> Database::Stage(Replicator* replicator, Body body,
                                                 const Changes* before) {
  if (replicator != nullptr) KFS_RETURN_IF_ERROR(replicator->CheckServing());
  if (before == nullptr) room_ = PrepareWrite();
  if (undecided_) return Undecided();
  const Changes* const newer = &logged();
  const Changes* const older = frozen().get();
  Staged staged{Changes(tables())};
  KFS_RETURN_IF_ERROR(View([&](MDB_txn* raw) {
    Transaction txn({raw, handles_, warmth_, format_}, {before, newer, older}, &staged.changes);
    KFS_RETURN_IF_ERROR(RunBody(txn, body));
    if (replicator != nullptr && CountChanges(staged.changes) > 0)
      KFS_RETURN_IF_ERROR(replicator->Stamp(txn, staged.changes));
    Transaction below({raw, handles_}, {older}, nullptr);
    for (size_t table = 0; table < tables(); ++table) {
      for (const auto& [key, change] : staged.changes[table]) {
        if (!change && !below.Get({table}, key)) staged.never_stored.emplace_back(table, key);
      }
    }
    return txn.status().ok() ? below.status() : txn.status();
  }));
  return staged;
}

absl::Status Database::Commit(Replicator* replicator, Staged& staged,
                              absl::FunctionRef<void()> meanwhile) {
  Changes& changes = staged.changes;
  if (CountChanges(changes) == 0) {
    NoteIdle();
    return absl::OkStatus();
  }
  if (replicator != nullptr) KFS_RETURN_IF_ERROR(replicator->Ship(changes));
  bool checkpointed = false;
  // A primary logs even bulk, since only that can overlap with its replicas' commits.
  const absl::StatusOr<bool> logged =
      Log(changes, /*bulk=*/replicator == nullptr && IsBulk(changes), checkpointed);
  if (replicator != nullptr && logged.value_or(false)) meanwhile();
  absl::Status status =
      replicator == nullptr ? logged.status() : replicator->Await(logged.status());
  if (!logged.ok() || (!*logged && !status.ok())) return status;
  if (!*logged) {
    // Readers see this at once, so it comes after the other replicas.
    status = Checkpoint(changes);
    return status.ok() || replicator == nullptr ? status : replicator->Resign(status);
  }
  if (checkpointed) staged.never_stored.clear();

  // Even after a failure, since the log has it. The replicator then lets nobody read.
  const MutexLock publish(view_mutex_);
  for (size_t table = 0; table < changes.size(); ++table) {
    logged_[table].merge(changes[table]);
    for (auto& [key, change] : changes[table]) logged_[table][key] = std::move(change);
  }
  // Locks and receipts come and go. Scans would otherwise step over all their deletions.
  for (const auto& [table, key] : staged.never_stored) logged_[table].erase(key);
  return status;
}

void Database::Freeze() {
  const MutexLock publish(view_mutex_);
  frozen_ = std::make_shared<const Changes>(std::exchange(logged_, Changes(tables())));
}

std::shared_ptr<const Changes> Database::Thaw() {
  const MutexLock publish(view_mutex_);
  return std::exchange(frozen_, nullptr);
}

void Database::ReplaceLogged(Changes changes) {
  const MutexLock publish(view_mutex_);
  logged_.swap(changes);
}

}  // namespace kestrelfs::kv
