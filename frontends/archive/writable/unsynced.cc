#include "frontends/archive/writable/unsynced.h"

#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::archive::live {

absl::StatusOr<Reply> Unsynced::Change(Request& request) {
  KFS_ASSIGN_OR_RETURN(Reply reply, router_.Call(request));
  if (reply.sequence() == 0) return reply;
  const bool on_names = !request.has_set() && !request.has_write();
  const uint64_t inode = on_names ? request.directory() : request.inode();
  MutexLock lock(mutex_);
  std::unordered_map<uint64_t, uint64_t>& marks = marks_[reply.writer()];
  count_ -= marks.size();
  for (const uint64_t changed : {inode, reply.found().inode(), request.rename().from_directory()}) {
    if (changed != 0) marks[changed] = std::max(marks[changed], reply.sequence());
  }
  count_ += marks.size();
  last_[reply.writer()] = std::max(last_[reply.writer()], reply.sequence());
  const Sequences overdue = count_ > kMaxUnsyncedInodes ? last_ : Sequences();
  lock.Unlock();
  Settle(overdue).IgnoreError();  // The change has been made, and must not be sent again.
  if (options_.sync && !request.has_write()) KFS_RETURN_IF_ERROR(Sync(inode));
  return reply;
}

void Unsynced::AddLoss(uint64_t inode, const absl::Status& cause) {
  if (losses_.size() >= kMaxUnsyncedInodes) {
    losses_.clear();
    untold_loss_ = cause;
  }
  losses_.emplace(inode, cause);
  any_loss_ = cause;
}

void Unsynced::NoteLoss(uint64_t inode, const absl::Status& cause) {
  const absl::Status loss = Error(EIO, Cat("a write is lost: ", cause.message()));
  options_.log(std::string(loss.message()));
  const MutexLock lock(mutex_);
  AddLoss(inode, loss);
}

absl::Status Unsynced::Settle(const Sequences& wanted) {
  absl::Status status;
  for (const auto& [writer, sequence] : wanted) {
    const absl::StatusOr<uint64_t> committed = router_.Commit(writer, sequence);
    status.Update(committed.status());
    const MutexLock lock(mutex_);
    const auto marks = marks_.find(writer);
    if (!committed.ok() || marks == marks_.end()) continue;
    const bool died = *committed < sequence;
    const absl::Status loss =
        died
            ? Error(
                  EIO,
                  "changes are lost: their directory's leader stopped before it had committed them")
            : absl::OkStatus();
    if (died) options_.log(std::string(loss.message()));
    count_ -= std::erase_if(marks->second, [&](const auto& mark) {
      mutex_.AssertHeld();
      if (died && mark.second > *committed) AddLoss(mark.first, loss);
      return died || mark.second <= *committed;
    });
    if (!marks->second.empty()) continue;
    last_.erase(writer);
    marks_.erase(marks);
  }
  return status;
}

absl::Status Unsynced::Sync(uint64_t inode) {
  Sequences wanted;
  MutexLock lock(mutex_);
  for (const auto& [writer, marks] : marks_) {
    if (const auto mark = marks.find(inode); mark != marks.end()) wanted[writer] = mark->second;
  }
  lock.Unlock();
  KFS_RETURN_IF_ERROR(Settle(wanted));
  lock.Lock();
  const auto loss = losses_.extract(inode);
  return loss.empty() ? untold_loss_ : loss.mapped();
}

absl::Status Unsynced::SyncAll() {
  MutexLock lock(mutex_);
  const Sequences wanted = last_;
  lock.Unlock();
  KFS_RETURN_IF_ERROR(Settle(wanted));
  lock.Lock();
  // The inodes keep their losses, for whoever syncs one of them.
  untold_loss_ = absl::OkStatus();
  return std::exchange(any_loss_, absl::OkStatus());
}

void Unsynced::Age() {
  MutexLock lock(mutex_);
  const Sequences old = std::exchange(aged_, last_);
  lock.Unlock();
  Settle(old).IgnoreError();  // The marks stay, for a sync to report on.
}

}  // namespace kestrelfs::archive::live
