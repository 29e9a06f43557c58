#include "common/kv/database.h"

#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"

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
    Transaction txn(raw, handles_, logged_, nullptr);
    return RunBody(txn, body);
  });
}

absl::Status Database::WriteWith(Replicator* replicator, Body body) {
  const MutexLock lock(write_mutex_);
  if (replicator != nullptr) KFS_RETURN_IF_ERROR(replicator->CheckServing());
  room_ = PrepareWrite();
  if (undecided_) return Undecided();
  const Changes& before = logged();
  Changes staged(tables());
  std::vector<std::pair<size_t, std::string>> never_stored;
  KFS_RETURN_IF_ERROR(View([&](MDB_txn* raw) {
    Transaction txn(raw, handles_, before, &staged);
    KFS_RETURN_IF_ERROR(RunBody(txn, body));
    if (replicator != nullptr && CountChanges(staged) > 0)
      KFS_RETURN_IF_ERROR(replicator->Stamp(txn, staged));
    for (size_t table = 0; table < staged.size(); ++table) {
      for (const auto& [key, change] : staged[table]) {
        if (!change && !txn.IsStored({table}, key)) never_stored.emplace_back(table, key);
      }
    }
    return txn.status();
  }));
  if (CountChanges(staged) == 0) {
    NoteIdle();
    return absl::OkStatus();
  }

  if (replicator != nullptr) KFS_RETURN_IF_ERROR(replicator->Ship(staged));
  bool checkpointed = false;
  // A primary logs even bulk, since only that can overlap with its replicas' commits.
  const absl::StatusOr<bool> logged =
      Log(staged, /*bulk=*/replicator == nullptr && IsBulk(staged), checkpointed);
  absl::Status status =
      replicator == nullptr ? logged.status() : replicator->Await(logged.status());
  if (!logged.ok() || (!*logged && !status.ok())) return status;
  if (!*logged) {
    // Readers see this at once, so it comes after the other replicas.
    status = Checkpoint(staged);
    return status.ok() || replicator == nullptr ? status : replicator->Resign(status);
  }
  if (checkpointed) never_stored.clear();

  // Even after a failure, since the log has it. The replicator then lets nobody read.
  const MutexLock publish(view_mutex_);
  for (size_t table = 0; table < staged.size(); ++table) {
    logged_[table].merge(staged[table]);
    for (auto& [key, change] : staged[table]) logged_[table][key] = std::move(change);
  }
  // Locks and receipts come and go. Scans would otherwise step over all their deletions.
  for (const auto& [table, key] : never_stored) logged_[table].erase(key);
  return status;
}

void Database::ReplaceLogged(Changes changes) {
  const MutexLock publish(view_mutex_);
  logged_.swap(changes);
}

}  // namespace kestrelfs::kv
