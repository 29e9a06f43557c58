#include "server/namespace/snapshots.h"

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::server {

namespace {

absl::Status NotTogether() { return Error(EBUSY, "the MNodes did not stand still together"); }

}  // namespace

absl::Status Snapshots::Freeze(uint64_t id) {
  {
    // A delayed copy of a request must not swap the snapshot between two pages of a scan.
    const MutexLock lock(mutex_);
    if (const auto found = open_.find(id); found != open_.end() && found->second.in_use)
      return Error(EEXIST, "that snapshot is being read");
    open_.erase(id);
  }
  if (Count() >= kMaxSnapshots) return Error(EBUSY, Cat(kMaxSnapshots, " snapshots are open"));
  Pause(id);
  return absl::OkStatus();
}

void Snapshots::Pause(uint64_t id) {
  ++pauses_;
  resumed_ = 0;
  thaw_at_ = clock_.Now() + std::chrono::seconds(3);
  frozen_for_ = id;
}

absl::Status Snapshots::CheckPaused(uint64_t id) const {
  return frozen_for_ == id ? absl::OkStatus() : NotTogether();
}

absl::Status Snapshots::Resume(uint64_t id) {
  if (frozen_for_ != id && resumed_ != id) return NotTogether();
  frozen_for_ = 0;
  resumed_ = id;
  return absl::OkStatus();
}

absl::Status Snapshots::Take(uint64_t id, kv::Database& database, kv::Transaction& txn) {
  if (frozen_for_ != id) return NotTogether();
  frozen_for_ = 0;
  KFS_ASSIGN_OR_RETURN(auto snapshot, database.TakeSnapshot());
  if (database.replicator() != nullptr && !txn.keeps_first_format()) {
    database.views().Announce(txn, id, snapshot);
    any_shared_ = true;
  }
  const MutexLock lock(mutex_);
  open_[id] = {std::move(snapshot), clock_.Now() + kSnapshotLease};
  return absl::OkStatus();
}

bool Snapshots::ThawIfOverdue() {
  uint64_t id = frozen_for_;
  return id != 0 && clock_.Now() > thaw_at_.load() && frozen_for_.compare_exchange_strong(id, 0);
}

absl::StatusOr<std::shared_ptr<kv::Snapshot>> Snapshots::Find(uint64_t id) {
  const MutexLock lock(mutex_);
  const auto found = open_.find(id);
  if (found == open_.end() || found->second.snapshot == nullptr)
    return Error(ESTALE,
                 "an MNode has lost the snapshot, by a restart or a long pause; run it again");
  found->second.expiry = clock_.Now() + kSnapshotLease;
  found->second.in_use = true;
  return found->second.snapshot;
}

void Snapshots::Release(uint64_t id) {
  if (frozen_for_ == id) frozen_for_ = 0;
  const MutexLock lock(mutex_);
  open_.erase(id);
}

absl::Status Snapshots::Inherit(kv::Database& database) {
  return database.Write([&](kv::Transaction& txn) {
    for (const uint64_t id : database.views().Retain(txn, [](uint64_t) { return true; })) {
      const MutexLock lock(mutex_);
      open_[id] = {database.views().Find(id), clock_.Now() + kSnapshotLease};
      any_shared_ = true;
    }
    return absl::OkStatus();
  });
}

absl::Status Snapshots::Tidy(kv::Database& database) {
  if (!any_shared_) return absl::OkStatus();
  auto is_open = [this](uint64_t id) {
    const MutexLock lock(mutex_);
    return open_.contains(id);
  };
  absl::Status status = database.Write([&](kv::Transaction& txn) {
    any_shared_ = !database.views().Retain(txn, is_open).empty();
    return absl::OkStatus();
  });
  if (!status.ok()) any_shared_ = true;
  return status;
}

size_t Snapshots::Count() {
  const MutexLock lock(mutex_);
  std::erase_if(open_, [this](const auto& one) { return one.second.expiry < clock_.Now(); });
  return open_.size();
}

}  // namespace kestrelfs::server
